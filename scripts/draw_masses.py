"""Draw docs/masses.png: ``python -m scripts.draw_masses FOLDER``, with scenes whose masses are known."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from aerocomp_cloud.inversion.retrieval import Retrieval
from aerocomp_cloud.inversion.settings import RetrievalSettings
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from benchmarks.accuracy.measured import Cases
from benchmarks.accuracy.model_aerosol import FLOORS, beside_truth

TARGET = Path(__file__).resolve().parents[1] / "docs/masses.png"
PANELS = {
    "bc": ("Black carbon", 0.01, 30),
    "dust": ("Dust", 0.3, 3000),
    "fine": ("Organics and fine salts", 1, 500),
    "sea_salt": ("Sea salt, at sea", 3, 200),
}

if __name__ == "__main__":
    table = beside_truth(Cases.in_folder(Path(sys.argv[1])), Retrieval(RetrievalSettings(), PARASOL))
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    for axes, (name, (title, *limits)) in zip(figure.subplots(1, len(PANELS)), PANELS.items(), strict=True):
        rows = table[table.good & (table.at_sea | (name != "sea_salt"))]
        axes.axvspan(limits[0], FLOORS[name], color="0.93")
        axes.plot(limits, limits, color="0.6", linewidth=1)
        axes.loglog(rows[f"{name}_true"], rows[name], ".", markersize=3)
        axes.set(title=title, xlim=limits, ylim=limits, xlabel="True, mg m$^{-2}$", aspect="equal")
    figure.supylabel("Retrieved, mg m$^{-2}$", fontsize="medium")
    figure.suptitle("SIMULATED by another code. The median errors leave out the small masses in grey.")
    figure.savefig(TARGET, dpi=100)
