"""The analysis finds the minimum of equation 9 under equations 10 to 13."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag
from scipy.optimize import minimize

from tests.varanal import reference
from tests.varanal.reference import CP, FACE_FIELDS, LV, RADIUS, Equations, G, faces_of
from xr_geos import varanal
from xr_geos.errors import BadRequestError, ConvergenceError, GeosWarning
from xr_geos.varanal.covariance import member_covariances
from xr_geos.varanal.newton import Iterate, Minimization
from xr_geos.varanal.variational import build_budgets, read_inputs

#: The fields whose errors are correlated with each other.
GROUPS = {
    "wind": [["u_xstag"], ["v_ystag"]],
    "humidity": [["q_xstag", "q_ystag"]],
    "energy": [["s_xstag", "s_ystag"]],
}


class Control:
    """Maps independent unit errors to face fields, through a dense factor of B built here."""

    def __init__(self, backgrounds, model):
        self.background = backgrounds[0]
        self.names, factors = [], []
        for kind, groups in GROUPS.items():
            for names in groups:
                self.names += names
                points = [self._points(name, backgrounds, model) for name in names]
                p, lat, lon, variance = np.concatenate(points, axis=1)
                lat, lon = np.radians(lat), np.radians(lon)
                haversine = (
                    np.sin((lat[:, None] - lat) / 2) ** 2
                    + np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
                )
                chord_km = 2 * RADIUS * np.sqrt(haversine) / 1000
                distance = chord_km / model.horizontal_km + abs(p[:, None] - p) / model.vertical_hpa
                deviation = np.sqrt(variance + getattr(model, kind) ** 2)
                covariance = np.outer(deviation, deviation) * np.exp(-distance)
                if model.source == "differences":
                    steps = p / 225, np.degrees(lat) / 0.5, np.degrees(lon) / 0.5
                    covariance = self._sampled(names, backgrounds, steps)
                    covariance += getattr(model, kind) ** 2 * np.eye(len(p))
                factors.append(np.linalg.cholesky(covariance))
        self.factor = block_diag(*factors)
        self.size = len(self.factor) * self.background.sizes["time"]

    @staticmethod
    def _sampled(names, backgrounds, steps):
        """numpy's covariance between members, averaged over time, and halved for each step
        apart."""
        parts = [np.stack([ds[name] for ds in backgrounds]) for name in names]
        values = np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=-1)
        values = np.log(values) if names[0].startswith("q") else values
        covariance = np.mean([np.cov(members.T) for members in values.swapaxes(0, 1)], axis=0)
        for step in steps:
            covariance *= np.clip(1 - abs(step[:, None] - step) / 2, 0, None)
        return covariance

    @staticmethod
    def _points(name, backgrounds, model):
        values = xr.concat([ds[name] for ds in backgrounds], "member")
        values = np.log(values) if name.startswith("q") else values
        if len(backgrounds) > 1:
            variance = values.var("member", ddof=1).mean("time")
        else:
            variance = model.time_fraction**2 * values[0].var("time", ddof=1)
        places = np.meshgrid(*(variance[dim] for dim in variance.dims), indexing="ij")
        return np.stack([*places, variance.values]).reshape(4, -1)

    def fields(self, control):
        errors = control.reshape(*control.shape[:-1], -1, len(self.factor)) @ self.factor.T
        fields, start = {}, 0
        for name in self.names:
            values = self.background[name].values
            part = errors[..., start : start + values[0].size]
            part = part.reshape(*control.shape[:-1], *values.shape)
            fields[name] = values * np.exp(part) if name.startswith("q") else values + part
            start += values[0].size
        return fields


@pytest.mark.parametrize(
    ("members", "source", "is_calm"),
    [(1, "time", False), (3, "spread", False), (3, "differences", False), (1, "time", True)],
)
def test_equals_a_general_constrained_optimiser(members, source, is_calm):
    backgrounds, constraints = varanal.sample_case(cells=(2, 2), levels=5, times=3, members=members)
    constraints["precipitation"].values[1, 0, 1] += 8
    model = varanal.ErrorModel(source=source, vertical_hpa=200, humidity=0.15)
    if is_calm:
        for name in ("u_xstag", "v_ystag"):
            backgrounds[0][name].values[:] *= 0.05
        constraints["precipitation"].values[1, 0, 1] += 12
        model = varanal.ErrorModel(vertical_hpa=200, humidity=0.2, wind=1, energy=1)
    control, equations = Control(backgrounds, model), Equations(backgrounds[0])
    sources = reference.sources_of_sample(constraints)

    def residuals(x):
        budgets = equations.budgets(control.fields(x), sources).values()
        return np.concatenate([r.reshape(*x.shape[:-1], -1) for r, _ in budgets], axis=-1)

    def jacobian(x):
        return residuals(x + 1e-30j * np.eye(len(x))).imag.T * 1e30

    start = np.zeros(control.size)
    scale = np.linalg.norm(jacobian(start), axis=1)
    best = minimize(
        lambda x: (x @ x / 2, x),
        start,
        jac=True,
        method="SLSQP",
        constraints={
            "type": "eq",
            "fun": lambda x: residuals(x) / scale,
            "jac": lambda x: jacobian(x) / scale[:, None],
        },
        options={"ftol": 1e-11, "maxiter": 100},
    )
    assert best.success, best.message

    lines = []
    ours = varanal.analyze(
        backgrounds,
        constraints,
        errors=model,
        average=False,
        tolerance=1e-10,
        progress=lines.append,
    )
    assert any("safeguarded" in line for line in lines) == is_calm
    for name, expected in control.fields(best.x).items():
        adjustment = abs(expected - backgrounds[0][name].values).max()
        difference = abs(ours[name].sel(member=1).values - expected).max()
        assert difference < 1e-5 * adjustment, name


def consistent_case():
    """A state, and the constraints that it satisfies by the reference equations."""
    (truth,), constraints = varanal.sample_case(cells=(4, 3), levels=10, times=5, members=1)
    equations = Equations(truth)
    excess = equations.flux_divergence(faces_of(truth)) + equations.ddt(equations.ps) / G
    outflow = -np.cumsum(excess * equations.area / equations.x_length, axis=-1)
    truth["u_xstag"].values[..., 1:] += (outflow / equations.x_mass.sum(1)[..., 1:])[:, None]

    fields = faces_of(truth)
    budgets = equations.budgets(fields, reference.sources_of_sample(constraints))
    constraints["evaporation"].values += budgets["water"][0]
    constraints["sensible_heat"].values += CP * budgets["heat"][0]
    constraints["clear_sky_heating"].values[:] = 86400 * equations.q1(fields)[:, ::-1]
    return truth, constraints


def test_a_consistent_state_is_left_unchanged():
    truth, constraints = consistent_case()
    analysis = varanal.analyze(truth, constraints)
    for name in FACE_FIELDS:
        expected = truth[name].where(analysis[name].notnull())
        np.testing.assert_allclose(analysis[name], expected, rtol=1e-12)


def test_a_perturbed_state_ends_closer_to_the_truth():
    truth, constraints = consistent_case()
    model = varanal.ErrorModel(time_fraction=0, humidity=0.15, energy=0.6)
    control = Control([truth], model)
    noise = np.random.default_rng(7).standard_normal(control.size)
    background = truth.assign(
        {name: truth[name].copy(data=values) for name, values in control.fields(noise).items()}
    )
    analysis = varanal.analyze(background, constraints, errors=model)

    def error(ds, name):
        return float(
            np.sqrt(((ds[name] - truth[name]) ** 2).where(analysis[name].notnull()).mean())
        )

    for name in FACE_FIELDS:
        assert error(analysis, name) < error(background, name), name
    equations = Equations(truth)
    true_q1, before, after = (
        equations.q1(faces_of(ds))[:, 2:] for ds in (truth, background, analysis)
    )
    assert np.std(after - true_q1) < 0.7 * np.std(before - true_q1)


def test_a_result_is_its_own_analysis(case):
    first = varanal.analyze(*case, tolerance=1e-9)
    second = varanal.analyze(first, case[1])
    for name in (*FACE_FIELDS, "T", "omega"):
        np.testing.assert_allclose(second[name], first[name], rtol=1e-6)


def test_large_changes_of_humidity_leave_it_positive(case):
    background, constraints = case
    constraints["evaporation"].values[1] -= 8000 / LV
    errors = varanal.ErrorModel(wind=0.05, humidity=0.5, time_fraction=0)
    analysis = varanal.analyze(background, constraints, errors=errors)
    ratio = analysis.q_xstag / background.q_xstag
    assert 0 < ratio.min() < 0.8 < 2 < ratio.max()
    sources = reference.sources_of_sample(constraints)
    assert max(reference.closure(analysis, sources).values()) < 1e-5


def test_an_implausible_adjustment_is_pointed_out(case):
    background, constraints = case
    constraints["sensible_heat"].values[2, 1, 0] = 30000
    with pytest.warns(GeosWarning, match="standard deviations at 2011-05-20T06:00"):
        varanal.analyze(background, constraints)


def test_a_newton_step_solves_equation_22_with_its_second_derivatives(case):
    grid, (member,), fixed = read_inputs([case[0]], [case[1]], True)
    (covariance,) = member_covariances(varanal.ErrorModel(humidity=0.3), grid, [member.state])
    problem = Minimization(build_budgets(grid, fixed), covariance, member.state)
    here = Iterate(problem, problem.start().newton_step())
    step = here.newton_step(tolerance=1e-5)
    ahead, behind = (Iterate(problem, here.unknowns + share * step) for share in (1e-3, -1e-3))
    slope = (ahead.defect - behind.defect) / 2e-3
    assert np.linalg.norm(slope + here.defect) < 1e-4 * here.defect_norm


@pytest.mark.parametrize("cells", [(1, 1), (1, 3), (3, 1)])
def test_domains_one_cell_wide(cells):
    backgrounds, constraints = varanal.sample_case(cells=cells, levels=8, times=2, members=1)
    analysis = varanal.analyze(backgrounds, constraints)
    assert (
        max(reference.closure(analysis, reference.sources_of_sample(constraints)).values()) < 1e-5
    )


def test_still_air_under_steady_pressure_converges(case):
    background, constraints = case
    background["ps"].values[:] = 980
    background["u_xstag"].values[:] = background["v_ystag"].values[:] = 0
    analysis = varanal.analyze(background, constraints)
    assert abs(analysis.rsd_heat).max() < 1e-5 * abs(analysis.m_sdivuvh).max()


def test_an_ensemble_is_the_mean_of_the_analyses():
    backgrounds, constraints = varanal.sample_case(cells=(3, 2), levels=8, times=3, members=3)
    errors = varanal.ErrorModel(source="time")
    singles = [varanal.analyze(ds, constraints, errors=errors) for ds in backgrounds]
    mean = varanal.analyze(backgrounds, constraints, errors=errors)
    members = varanal.analyze(backgrounds, constraints, errors=errors, average=False)
    for name in ("u_xstag", "Q1", "h_advq", "m_sdivuvr"):
        expected = sum(single[name] for single in singles) / 3
        np.testing.assert_allclose(mean[name], expected, atol=1e-5 * float(abs(expected).max()))
        np.testing.assert_allclose(members[name][2], singles[2][name], rtol=1e-4)
    assert mean.attrs["ensemble_size"] == 3


def test_no_convergence_names_the_place_and_time(case):
    background, constraints = case
    constraints["precipitation"].values[2, 1, 0] = 60
    with pytest.raises(
        ConvergenceError, match=r"1 Newton step\..*2011-05-20T06:00.*lat 35.25, lon"
    ):
        varanal.analyze(background, constraints, max_steps=1, radiative=False)


@pytest.mark.parametrize(
    "settings", [{"wind": 0}, {"humidity": np.nan}, {"horizontal_km": -1}, {"source": "ensemble"}]
)
def test_impossible_error_models_are_refused(settings):
    with pytest.raises(BadRequestError, match=next(iter(settings))):
        varanal.ErrorModel(**settings)


@pytest.mark.parametrize("source", ["spread", "differences"])
def test_spread_needs_two_backgrounds(case, source):
    with pytest.raises(BadRequestError, match="at least two backgrounds"):
        varanal.analyze(*case, errors=varanal.ErrorModel(source=source))
