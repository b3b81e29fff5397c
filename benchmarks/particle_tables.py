"""CPU time of loading both particle tables and integrating them for six bands."""

import time

import numpy as np

from aerocomp_cloud.optics.tables import IMAGINARY_RANGE, REAL_RANGE, LognormalBin, bulk_optics, load_table

BINS = [LognormalBin(*pair) for pair in ((0.1, 0.35), (0.17, 0.35), (0.3, 0.35), (1.0, 0.5), (2.9, 0.5))]

for shape in ("sphere", "spheroid"):
    start = time.process_time()
    load_table(shape)
    loaded = time.process_time()
    for wavelength in (443, 490, 565, 670, 865, 1020):
        bulk_optics(shape, BINS, wavelength, np.linspace(*REAL_RANGE, 20), np.linspace(*IMAGINARY_RANGE, 18))
    print(f"{shape}: {loaded - start:.3f} s to load, {time.process_time() - loaded:.3f} s for six bands")
