"""Build a kernel table, part by part, so that a stopped build resumes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import numpy as np
from numpy.typing import ArrayLike

from aerocomp_cloud.common.errors import InputError
from aerocomp_cloud.optics.build.bridge import joined_optics
from aerocomp_cloud.optics.build.checkpoints import checkpointed
from aerocomp_cloud.optics.build.irregular import grain_nodes, solved_sizes
from aerocomp_cloud.optics.build.mie import sphere_optics
from aerocomp_cloud.optics.build.optics import Optics
from aerocomp_cloud.optics.build.shapes import AXIS_RATIOS, SHAPE_WEIGHTS
from aerocomp_cloud.optics.build.tmatrix import t_matrix_optics, t_matrix_sizes
from aerocomp_cloud.optics.grids import ANGLES_DEG, size_averaging, size_knots, size_samples
from aerocomp_cloud.optics.table_file import KernelTable, write_table
from aerocomp_cloud.optics.tables import REAL_RANGE, SPHERES, Shape, require_shape


@dataclass(frozen=True)
class Plan:
    """The nodes of a table and the effort spent on each."""

    real: tuple[float, ...]
    imaginary: tuple[float, ...]
    packing_error: float = 5e-4
    most_orders: int = 48  # of the T-matrix
    ray_count: int = 400_000
    largest_dipole_x: float = 10.5  # of irregular grains; the time grows as its fourth or fifth power
    most_grains: int = 12  # at each of the dipoles' sizes


# Nearly even in ln(k + K_OFFSET), but closer at large k, where k changes the surface's reflection.
PLANS: dict[Shape, Plan] = {
    "sphere": Plan(
        real=tuple(np.linspace(*REAL_RANGE, 28)),
        imaginary=(0, 0.0004, 0.0012, 0.0027, 0.0055, 0.011, 0.02, 0.036, 0.06, 0.09, 0.13, 0.18, 0.24, 0.3),
    ),
    "dark-sphere": Plan(
        real=tuple(np.linspace(1.5, 2.3, 7)), imaginary=(0.15, 0.22, 0.32, 0.45, 0.6, 0.8, 1.0, 1.25)
    ),
    "spheroid": Plan(
        real=tuple(np.linspace(*REAL_RANGE, 10)),
        imaginary=(0, 0.001, 0.0035, 0.01, 0.025, 0.06, 0.12, 0.2, 0.3),
        packing_error=2e-4,
    ),
    "irregular": Plan(
        real=tuple(np.linspace(1.4, 1.7, 7)),
        imaginary=(0, 0.0004, 0.001, 0.002, 0.004, 0.008, 0.015, 0.025, 0.037, 0.05),
        packing_error=2e-4,
    ),
}


def build_table(
    shape: Shape,
    output: Path | str,
    work_dir: Path | str,
    *,
    plan: Plan | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> None:
    """Compute a table of particles' optical properties, by size parameter and refractive index.

    Parameters
    ----------
    shape
        ``sphere``, ``dark-sphere``, ``irregular``, or ``spheroid``, which needs ``aerocomp-cloud[tables]``.
    output
        The ``.npz`` file to write.
    work_dir
        Finished parts are kept here, and a repeated call uses them.
    plan
        The table's refractive indices, and the effort spent on each. The default gives the shipped table.
    progress
        Is called with the number of parts done, and their total.

    Returns
    -------
    None
        The table is in ``output``.

    Raises
    ------
    InputError
        If the shape is unknown, its library is absent, or a path cannot be written.

    Examples
    --------
    >>> from aerocomp_cloud.optics.build.assemble import Plan
    >>> ac.build_table("sphere", "small.npz", "parts", plan=Plan(real=(1.5, 1.52), imaginary=(0, 0.01)))
    >>> Path("small.npz").is_file()
    True
    """
    require_shape(shape)
    output, work_dir, plan = Path(output), Path(work_dir), plan or PLANS[shape]
    if shape == "spheroid" and find_spec("scatrs") is None:
        raise InputError("the spheroid table needs scatrs: install aerocomp-cloud[tables]")
    _prepare(output, work_dir)

    indices = np.add.outer(plan.real, 1j * np.array(plan.imaginary))
    if shape == "irregular":
        solved = solved_sizes(indices, plan.largest_dipole_x, plan.most_grains, work_dir, progress)
        nodes, parts = grain_nodes(solved, indices, plan.ray_count), len(solved)
    else:
        nodes, parts = [], indices.size
        for m in indices.ravel().tolist():
            progress(len(nodes), parts)
            nodes.append(_saved_nodes(shape, m, plan, work_dir))
    with TemporaryDirectory(prefix=".", dir=output.parent) as folder:
        draft = Path(folder, output.name)
        write_table(_table(shape, plan, nodes), draft, plan.packing_error)
        draft.replace(output)
    progress(parts, parts)


def _saved_nodes(shape: Shape, m: complex, plan: Plan, work_dir: Path) -> Optics:
    inputs: list[ArrayLike] = [m, size_knots(), ANGLES_DEG]
    if shape in SPHERES:
        return checkpointed(work_dir, shape, inputs, partial(sphere_nodes, m))
    inputs += [plan.most_orders, plan.ray_count, AXIS_RATIOS, SHAPE_WEIGHTS]
    return checkpointed(work_dir, shape, inputs, partial(spheroid_nodes, m, plan, work_dir))


def sphere_nodes(m: complex) -> Optics:
    """The size nodes of spheres."""
    # Absorption widens every resonance to at least 2 k / n in ln x, so the step can follow k.
    x, widths = size_samples(float(np.clip(m.imag / 3, 4e-4, 2e-3)))
    optics = sphere_optics(x, m, ANGLES_DEG, size_averaging(x, widths))
    return optics if m.imag else optics._replace(absorption=np.zeros_like(optics.absorption))


def spheroid_nodes(m: complex, plan: Plan, work_dir: Path) -> Optics:
    """The size nodes of the mixture of spheroids."""
    x, widths = size_samples(0.02)
    shapes, averaging = [], size_averaging(x, widths)
    for axis_ratio in AXIS_RATIOS:
        exact_x = t_matrix_sizes(m, axis_ratio, plan.most_orders)
        compute = partial(t_matrix_optics, exact_x, m, axis_ratio)
        exact = checkpointed(work_dir, "tmatrix", [m, axis_ratio, exact_x, ANGLES_DEG], compute)
        shapes.append(joined_optics(x, exact_x, exact, m, axis_ratio, plan.ray_count).summed(averaging))
    return Optics.stacked(shapes).summed(SHAPE_WEIGHTS)


def _prepare(output: Path, work_dir: Path) -> None:
    """Find out before the long work whether its results can be written."""
    if output.suffix != ".npz" or output.is_dir():
        raise InputError(f"{output}: a table is written to a file whose name ends in .npz")
    for folder in (output.parent, work_dir):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"{folder}: cannot write to this folder ({error.strerror})") from error


def _table(shape: Shape, plan: Plan, nodes: list[Optics]) -> KernelTable:
    scattering, absorption, matrix = (
        np.moveaxis(part.reshape(len(plan.real), len(plan.imaginary), *part.shape[1:]), 2, 0)
        for part in Optics.stacked(nodes)
    )
    elements = {"spheroid": [0, 1, 3, 2], "irregular": [0, 1, 3, 2, 4, 5]}.get(shape, [0, 1, 3])
    axes = size_knots(), np.array(plan.real, float), np.array(plan.imaginary, float), ANGLES_DEG
    return KernelTable(*axes, scattering, absorption, matrix[..., elements, :].astype(np.float32))
