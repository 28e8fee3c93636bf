"""The report's equations, written again from docs/varanal.md. Shares no code with the package.

Fields are (..., time, lev, y, x) with levels from the ground up, as in the files. Leading axes
and complex values pass through, so that derivatives can be taken by complex steps.
"""

import numpy as np

G, RADIUS, CP, LV = 9.80665, 6371000.0, 1005.7, 2.501e6
FACE_FIELDS = ("u_xstag", "v_ystag", "q_xstag", "q_ystag", "s_xstag", "s_ystag")


def faces_of(ds):
    """Masked points hold no air, so any number will do there."""
    return {name: np.nan_to_num(ds[name].values.astype("f8")) for name in FACE_FIELDS}


def sources_of_sample(constraints):
    """The constraints of `sample_case` in SI units."""
    top = np.fmin(constraints.cloud_top_pressure.values, 400)[:, None]
    heating = constraints.clear_sky_heating.sortby("lev", ascending=False)
    above = heating.lev.values[:, None, None] < top
    return {
        "P": constraints.precipitation.values / 3600,
        "E": constraints.evaporation.values,
        "SH": constraints.sensible_heat.values,
        "R": (constraints.toa_radiation - constraints.surface_radiation).values,
        "liquid": constraints.cloud_liquid.values,
        "Qrad": np.where(above, heating.values / 86400, np.nan),
    }


def sources_of_result(ds):
    """The same, from what a result says."""
    return {
        "P": ds.precip.values / 3600,
        "E": ds.evapor.values / 3600,
        "SH": -ds.sh.values,
        "R": ds.radiation.values * CP,
        "liquid": ds.liq.values * 10,
        "Qrad": ds.Qrad.values.astype("f8"),
    }


class Equations:
    def __init__(self, ds):
        self.step = float((ds.time[1] - ds.time[0]) / np.timedelta64(1, "s"))
        self.p = ds.lev.values * 100
        self.dp = self.p[0] - self.p[1]
        self.ps = ds.ps.values.astype("f8") * 100
        lat = np.radians(ds.lat_stag.values)[:, None]
        dlon = np.radians(float(ds.lon_stag[1] - ds.lon_stag[0]))
        self.area = RADIUS**2 * dlon * np.diff(np.sin(lat), axis=0)
        self.x_length = RADIUS * np.diff(lat, axis=0)
        self.y_length = RADIUS * dlon * np.cos(lat)
        wide = np.pad(self.ps, ((0, 0), (1, 1), (1, 1)), "reflect", reflect_type="odd")
        self.mass = self._mass(self.ps)
        self.x_mass = self._mass((wide[:, 1:-1, 1:] + wide[:, 1:-1, :-1]) / 2)
        self.y_mass = self._mass((wide[:, 1:, 1:-1] + wide[:, :-1, 1:-1]) / 2)

    def _mass(self, ps):
        layers = []
        for k, p in enumerate(self.p):
            bottom = ps if k == 0 else np.minimum(ps, p + self.dp / 2)
            layers.append(np.maximum(bottom - self._top_of(k), 0) / G)
        return np.stack(layers, axis=1)

    def _top_of(self, k):
        return max(self.p[k] - self.dp / 2, 0)

    def div(self, x_flux, y_flux):
        outflow = np.diff(x_flux, axis=-1) * self.x_length
        return (outflow + np.diff(y_flux * self.y_length, axis=-2)) / self.area

    def ddt(self, field, axis=-3):
        return np.gradient(field, self.step, axis=axis)

    @staticmethod
    def centre(f, name):
        x, y = f[f"{name}_xstag"], f[f"{name}_ystag"]
        return (x[..., 1:] + x[..., :-1] + y[..., 1:, :] + y[..., :-1, :]) / 4

    def flux_divergence(self, f, name=None):
        x, y = (f[f"{name}_xstag"], f[f"{name}_ystag"]) if name else (1, 1)
        return self.div(self.x_mass * f["u_xstag"] * x, self.y_mass * f["v_ystag"] * y).sum(-3)

    def storage(self, f, name):
        return self.ddt((self.mass * self.centre(f, name)).sum(-3))

    def advection_of_s(self, f):
        """V.grad(s) + omega ds/dp, right in layers that the ground does not touch."""
        s, div = self.centre(f, "s"), self.div(f["u_xstag"], f["v_ystag"])
        total = self.div(f["u_xstag"] * f["s_xstag"], f["v_ystag"] * f["s_ystag"])
        omega_top, flux_top = 0, 0
        for k in range(len(self.p) - 1, 0, -1):
            depth = self._top_of(k - 1) - self._top_of(k)
            omega = omega_top - div[..., k, :, :] * depth
            flux = omega * (s[..., k, :, :] + s[..., k - 1, :, :]) / 2
            total[..., k, :, :] += (flux - flux_top) / depth
            omega_top, flux_top = omega, flux
        return total

    def q1(self, f):
        return self.ddt(self.centre(f, "s"), axis=-4) + self.advection_of_s(f)

    def budgets(self, f, c):
        """For each budget, its residual and its flux-divergence term."""
        mass, water, heat = (self.flux_divergence(f, name) for name in (None, "q", "s"))
        condensing = self.ddt(c["liquid"])
        heating = (c["R"] + LV * c["P"] + c["SH"] + LV * condensing) / CP
        applies = np.isfinite(c["Qrad"])
        return {
            "mass": (mass + self.ddt(self.ps) / G, mass),
            "water": (self.storage(f, "q") + water - c["E"] + c["P"] + condensing, water),
            "heat": (self.storage(f, "s") + heat - heating, heat),
            "radiation": (
                (self.q1(f) - c["Qrad"])[..., applies],
                self.advection_of_s(f)[..., applies],
            ),
        }


def closure(ds, sources):
    """Each budget's largest residual over its largest flux-divergence term."""
    budgets = Equations(ds).budgets(faces_of(ds), sources)
    return {name: abs(rest).max() / abs(flux).max() for name, (rest, flux) in budgets.items()}
