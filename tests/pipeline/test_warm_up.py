import pytest

from aerocomp_cloud import load_recipe
from aerocomp_cloud.pipeline.retrieve.warm_up import ready_retrieval
from aerocomp_cloud.readers.satellite.instruments import PARASOL
from aerocomp_cloud.transfer.fast.model import FastModel
from aerocomp_cloud.transfer.model import ForwardModel


@pytest.mark.parametrize(
    "surface", [[], ["surface.brdf=rpv"]], ids=["default", "land that the network lacks"]
)
def test_the_warm_up_takes_the_fast_path_and_no_exact_jacobians(monkeypatch, surface):
    illuminate, calls = FastModel.illuminate, []
    monkeypatch.setattr(FastModel, "illuminate", lambda *given: calls.append(1) or illuminate(*given))
    monkeypatch.delattr(ForwardModel, "linearise")
    ready_retrieval.__wrapped__(load_recipe(None, surface).retrieval_settings().model_dump_json(), PARASOL)
    assert calls
