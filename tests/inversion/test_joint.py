"""The joint solution and its links in time, on simulated measurements."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aerocomp_cloud.inversion.cost.links import IN_TIME
from aerocomp_cloud.inversion.errors import systematic
from aerocomp_cloud.inversion.errors.posterior import Smoother
from aerocomp_cloud.inversion.roles import Roles
from aerocomp_cloud.inversion.solver.coupling import Limits, factorised, solve_jointly
from aerocomp_cloud.simulation.scene import measure
from benchmarks.accuracy.patches import Patches
from benchmarks.accuracy.posterior import converged_fit, dense_normal


@pytest.mark.parametrize(("side", "iterations"), [(1, 1), (2, 200)], ids=["one chain", "linked chains"])
@pytest.mark.parametrize("sides", [1, 6])
def test_the_steps_are_those_of_the_dense_normal_equations(plain, side, iterations, sides):
    fit = converged_fit(plain, Patches(1, side, 4, (0.5,)).simulate(plain, noise=1).observations)
    fit.constraints = fit.constraints._replace(prior=fit.state.copy())  # So the logits add no curvature.
    count, width = fit.state.shape
    chains = factorised(fit.model, fit.constraints, fit.state, np.arange(count), np.zeros(count))[0]
    forces = np.random.default_rng(0).standard_normal((count, width, sides))
    given, limits = forces[chains.pixel].swapaxes(1, 2), Limits(iterations, 1e-10, 0.0)
    steps = solve_jointly(fit.model.blocks, fit.constraints, chains, given, limits).swapaxes(1, 2)
    exact = np.linalg.solve(dense_normal(fit), forces.reshape(-1, sides)).reshape(forces.shape)
    assert_allclose(steps, exact[chains.pixel], atol=2e-3 * np.abs(exact).max())


def test_the_responses_to_systematic_errors_are_those_of_the_dense_normal_equations(plain):
    inversion = plain.inversion(Patches(1, 3, 3, (1.0,)).simulate(plain, noise=1).observations)
    inversion.minimise()
    fit, given = inversion.fit, []
    fit.constraints = fit.constraints._replace(prior=fit.state.copy())

    def recording(blocks, constraints, chains, forces, limits):
        given.append(forces[np.argsort(chains.pixel)])
        return solve_jointly(blocks, constraints, chains, forces, limits)

    with patch.object(systematic, "solve_jointly", recording):
        found = inversion.responses()[0][..., fit.space.aerosol]
    forces = np.concatenate(given, 1).swapaxes(1, 2)
    exact = np.linalg.solve(dense_normal(fit), forces.reshape(-1, forces.shape[2])).reshape(forces.shape)
    every = np.arange(len(found))
    posterior = Smoother(fit, every).posterior(every).variance[:, fit.space.aerosol]
    ours, dense = posterior + (found**2).sum(1), posterior + (exact[:, fit.space.aerosol] ** 2).sum(2)
    assert (dense / posterior).max() > 3
    assert_allclose(np.sqrt(ours), np.sqrt(dense), rtol=0.03)


def test_a_later_window_ends_where_one_fit_of_all_overpasses_does(retrieval):
    """The surface filter loses nothing that the earlier overpasses know."""
    pixels = Patches(2, 2, 12, (1.0,), aod=(0.1, 0.6)).simulate(retrieval, noise=1).observations
    early, late = np.tile(np.arange(12).repeat(4) < 10, 2), np.tile(np.arange(12).repeat(4) >= 10, 2)
    every = np.ones(early.sum(), bool)
    past = retrieval.solve(pixels.take(early), roles=Roles(every, ~every, every)).surfaces
    whole = retrieval.solve(pixels).variables
    continued, alone = (retrieval.solve(pixels.take(late), past=one).variables for one in (past, None))
    assert len(past) == 8
    errors = [np.abs(one["aod"] - whole["aod"][late]).mean() for one in (continued, alone)]
    assert errors[0] < min(0.006, errors[1] / 3)
    assert_allclose(continued["aod_sigma"], whole["aod_sigma"][late], rtol=0.2)


def land_with(retrieval, name, factor, overpasses, seed=0):
    """Nine cells on eight overpasses, on some of which a quantity is so many times as large."""
    space, patches = retrieval.space, Patches(1, 3, 8, (1.0,), aod=(0.15, 0.3), seed=seed)
    blank, state = patches.pixels(retrieval)
    changed = np.isin(np.unique(blank.overpass, return_inverse=True)[1], overpasses)
    values = space.values(state)[name].reshape(len(state), -1)
    space.assign(state, name, values * np.where(changed, factor, 1)[:, None])
    return measure(retrieval, blank, state, 1, np.random.default_rng(seed)), changed


def weights_in_time(fit, changed):
    """Of the links in time between changed and other pixels, as shares of their whole weights."""
    links = fit.constraints.links
    across = (links.kind >= IN_TIME) & (changed[links.source] != changed[links.target])
    return (fit.constraints.link_weight / links.closeness)[across]


def test_a_thick_plume_is_not_taken_for_a_change_of_the_ground(retrieval):
    scene, changed = land_with(retrieval, "volume_coarse", 15, [3, 4])
    assert weights_in_time(converged_fit(retrieval, scene.observations), changed).min() > 0.5


@pytest.mark.parametrize(("factor", "seed"), [(0.5, 6), (2.5, 2)])
def test_a_sudden_change_of_the_ground_is_not_taken_for_aerosol(retrieval, factor, seed):
    scene, changed = land_with(retrieval, "surface_isotropic", factor, [4, 5, 6, 7], seed)
    assert weights_in_time(converged_fit(retrieval, scene.observations), changed).max() < 0.1
    found = retrieval.solve(scene.observations).variables
    assert (found["quality"] == 0).all()
    assert_allclose(found["aod"], scene.truth["aod"], atol=0.08)


def test_a_cloud_deck_leaves_the_ground_of_other_days_alone(retrieval):
    scene, covered = land_with(retrieval, "volume_coarse", 1, [0, 2, 3, 5, 6])
    pixels, deck = scene.observations, 0.8 * np.cos(np.radians(scene.observations.sza))
    found = retrieval.solve(replace(pixels, i=np.where(covered[:, None, None], deck, pixels.i))).variables
    assert ((found["quality"] != 0) == covered).all()
    assert_allclose(
        found["aod"][~covered], retrieval.solve(pixels.take(~covered)).variables["aod"], atol=0.03
    )
