"""Draw docs/fit.png: ``python -m scripts.draw_fit FILE``, with PARASOL's pixels at Banizoumbou as SDATA."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import aerocomp_cloud as ac

TARGET = Path(__file__).resolve().parents[1] / "docs/fit.png"

if __name__ == "__main__":
    with TemporaryDirectory() as run:
        ac.run(inputs=sys.argv[1], output=run, workers=1)
        figure = ac.plot_fit(run, 13.53, 2.66, "2008-01-04T13:15")
    figure.supxlabel("Real measurements near Banizoumbou, Niger. PARASOL Level-1 data: CNES.", size="medium")
    figure.savefig(TARGET, dpi=100)
