"""Whether the solver's loops are vectorised, and how near the hottest comes to the core's peak."""

import re
from collections import Counter
from functools import partial
from time import process_time

import numba
import numpy as np

from aerocomp_cloud.common.jit import helper
from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.transfer import solver
from aerocomp_cloud.transfer.dual import WIDTH, dual_zero, laid_over
from aerocomp_cloud.transfer.orders import multiply
from aerocomp_cloud.transfer.settings import TransferSettings
from benchmarks.accuracy.patches import Patches

REPEATS = 3_000_000
STREAMS, COLUMNS = TransferSettings().streams, 2 * TransferSettings().layers


@numba.njit(_nrt=False)
def products(matrix, buffer, plan, repeats):
    right = laid_over(buffer, plan[0, 0], dual_zero(), (plan[0, 1], plan[0, 2]))
    out = laid_over(buffer, plan[1, 0], dual_zero(), (plan[1, 1], plan[1, 2]))
    for _ in range(repeats):
        multiply(matrix, (0, len(matrix)), (0, len(matrix)), right, out)


@numba.njit(_nrt=False)
def ten_chains(buffer, plan, factor, repeats):
    """Ten independent chains of multiply-adds, which keep every vector unit busy."""
    x = laid_over(buffer, plan[0, 0], dual_zero(), (plan[0, 1],))
    a, b, c, d, e, f, g, h, i, j, step = x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9], x[10]
    for _ in range(repeats):
        a, b, c, d, e = (
            a * factor + step,
            b * factor + step,
            c * factor + step,
            d * factor + step,
            e * factor + step,
        )
        f, g, h, i, j = (
            f * factor + step,
            g * factor + step,
            h * factor + step,
            i * factor + step,
            j * factor + step,
        )
    x[0] = a + b + c + d + e + f + g + h + i + j


@numba.njit(_nrt=False)
def three_chains(buffer, plan, factor, repeats):
    """The same for AVX2, where a number takes four of only sixteen registers."""
    x = laid_over(buffer, plan[0, 0], dual_zero(), (plan[0, 1],))
    a, b, c = x[0], x[1], x[2]
    for _ in range(repeats):
        a, b, c = a * factor + a, b * factor + b, c * factor + c
    x[0] = a + b + c


def gigaflops(call, multiply_adds):
    call(1)
    began = process_time()
    call(REPEATS * 400 // multiply_adds)
    return 2 * WIDTH * REPEATS * 400 / (process_time() - began) / 1e9


def instructions():
    """The multiply-adds in the machine code of the solver with Jacobians, by the width of their registers."""
    retrieval = Retrieval(RetrievalSettings(), PARASOL)
    retrieval.solve(Patches(1).simulate(retrieval, noise=0).observations)
    transfer = retrieval.settings.transfer
    cached = solver.radiances_and_jacobians(transfer.fourier_terms, transfer.layers)
    # Code that was loaded from the cache cannot be inspected.
    fresh = helper(cached.py_func)
    fresh.compile(cached.signatures[0])
    found = re.findall(
        r"vfn?m(?:add|sub)\d+([ps])[sd]\s.*%([xyz])mm\d+", fresh.inspect_asm(fresh.signatures[0])
    )
    return Counter(
        "scalar" if kind == "s" else {"x": 128, "y": 256, "z": 512}[width] for kind, width in found
    )


if __name__ == "__main__":
    memory = np.ones(4096, np.float32)
    memory = memory[-memory.ctypes.data % 64 // 4 :]
    layout = np.array([[0, STREAMS, COLUMNS], [2000, STREAMS, COLUMNS]])
    weights = np.full((STREAMS, STREAMS), 0.1, np.float32)
    peak = max(
        gigaflops(partial(chains, memory, layout, np.float32(0.5)), count)
        for chains, count in ((ten_chains, 10), (three_chains, 3))
    )
    reached = gigaflops(lambda count: products(weights, memory, layout, count), STREAMS**2 * COLUMNS)
    print(f"Peak of the core in single precision: {peak:.0f} Gflop/s")
    print(f"The solver's matrix product: {reached:.0f} Gflop/s, {reached / peak:.0%} of the peak")
    print(f"Multiply-add instructions in the solver, by bits: {dict(instructions())}")
