"""The manual's formulas, written out on a dense table with a row per pair, slowly and literally."""

from functools import cached_property

import numpy as np
import pandas as pd
import patsy
from scipy import stats

CELLS = [(1, 1), (1, 0), (0, 1), (0, 0)]
EFFECTS = np.array([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [1, -1, -1, 1]], float)
ARMS = {"buyer": "wb", "seller": "ws"}


class Literal:
    """A weighted regression of `y`. Rows that `eligible` does not flag are excluded pairs."""

    def __init__(self, right, data, strata=(None, None), clusters=(None, None), eligible=None):
        data = data.reset_index(drop=True)
        self.data = data = data.assign(e=1.0 if eligible is None else np.asarray(eligible, float))
        data["w"], data["cell"] = 1.0, 3 - 2 * data["wb"] - data["ws"]
        for (side, arm), stratum, cluster in zip(ARMS.items(), strata, clusters, strict=True):
            data[f"{side}_g"] = data[stratum] if stratum else 0
            data[f"{side}_c"] = data[cluster or side]

            def count(*by, side=side):
                return data.groupby(list(by))[f"{side}_c"].transform("nunique")

            everyone = data[f"{side}_c"].nunique()
            data["w"] *= count(f"{side}_g") / count(f"{side}_g", arm) * count(arm) / everyone
        centred = data.assign(
            **{k: data[k] - np.average(data[k], weights=data["e"]) for k in ("x", "age")}
        )
        self.z = np.asarray(design := patsy.dmatrix(right, centred))
        self.w = (data["w"] * data["e"]).to_numpy()
        self.bread = np.linalg.inv(self.z.T @ (self.z * self.w[:, None]))
        self.params = self.bread @ self.z.T @ (self.w * data["y"])
        self.u = (data["y"] - self.z @ self.params).to_numpy() * data["e"].to_numpy()
        cells = pd.DataFrame(CELLS, columns=["wb", "ws"]).assign(x=0.0, age=0.0)
        self.at_cells = np.asarray(patsy.build_design_matrices([design.design_info], cells)[0])
        self.rows = EFFECTS @ self.at_cells
        self.mass = np.bincount(data["cell"], self.w)
        self.stratified = {
            side: stratum is not None for side, stratum in zip(ARMS, strata, strict=True)
        }
        #: Whether a side has clusters within strata. Those of the tests are all uneven.
        self.nested = {
            side: self.stratified[side] and cluster is not None
            for side, cluster in zip(ARMS, clusters, strict=True)
        }

    def cell_weights(self, row):
        """The estimate's weights on the cell means, in the regression without its covariates."""
        used = self.at_cells.any(axis=0)
        basis, weighted = self.at_cells[:, used], self.at_cells[:, used].T * self.mass
        return row[used] @ np.linalg.solve(weighted @ basis, weighted)

    @cached_property
    def groups(self):
        """The row numbers of each cluster, by side, stratum and arm. The treated arm is first."""
        groups = {}
        for side, treatment in ARMS.items():
            groups[side] = []
            for _, stratum in self.data.groupby(f"{side}_g"):
                arms = []
                for _, arm in stratum.groupby(treatment):
                    clusters = arm.groupby(f"{side}_c").groups.values()
                    arms.append([rows.to_numpy() for rows in clusters])
                groups[side].append(arms[::-1])
        return groups

    def optimized(self, row, score=False):
        b, cell = self.cell_weights(row), self.data["cell"].to_numpy()
        on_pairs = self.z @ self.bread @ row if score else (b / self.mass)[cell]
        total = 0.0
        for side in ARMS:
            for stratum in self.groups[side]:
                scores = [
                    np.array([(on_pairs * self.w * self.u)[rows].sum() for rows in group])
                    for group in stratum
                ]
                n = np.array([len(own) for own in scores])
                q = np.array([own @ own if score else len(own) * own.var(ddof=1) for own in scores])
                total += q.sum() - np.diff(np.sqrt(n * q))[0] ** 2 / n.sum()
        return total

    @cached_property
    def noise(self):
        """The variance that pair noise gives each cell's mean, by a regression on dummies."""
        found = []
        for cell, rows in self.data.assign(t=self.data["w"] * self.u).groupby("cell"):
            keys = ["buyer_c", "seller_c", "buyer_g", "seller_g"]
            entries = rows.groupby(keys, as_index=False)[["t", "w"]].sum()
            terms = "C(buyer_c) + C(seller_c) + C(buyer_g):C(seller_g)"
            dummies = np.asarray(patsy.dmatrix(terms, entries)) * entries[["w"]].to_numpy()
            fitted, _, rank, _ = np.linalg.lstsq(dummies, entries["t"], rcond=1e-10)
            squares = ((entries["t"] - dummies @ fitted) ** 2).sum()
            found.append(squares / (len(entries) - rank) * len(entries) / self.mass[cell] ** 2)
        return np.array(found)

    def refined(self, row, shares=None):
        """The variance and its degrees of freedom. `shares` are of a ratio's denominator."""
        noise = (self.cell_weights(row) ** 2 * self.noise).reshape(2, 2)
        total, arms = noise.sum(), []
        for side, by_arm in zip(ARMS, (noise.sum(axis=1), noise.sum(axis=0)), strict=True):
            strata = [
                [self._group(side, group, row, shares) for group in stratum]
                for stratum in self.groups[side]
            ]
            q, d, n = np.moveaxis(np.array(strata), 2, 0)
            whole = q.sum(axis=0)
            beyond = np.maximum(whole - by_arm, 0)
            e = (q * n / n.sum(axis=1, keepdims=True)).sum(axis=0) / np.maximum(whole, 1e-300)
            total += beyond.sum() - np.diff(np.sqrt(e * beyond))[0] ** 2
            arms += [
                (w, w**2 / (a**2 / b).sum())
                for w, a, b in zip(whole, q.T, d.T, strict=True)
                if w > 1e-20
            ]
        q, d = np.transpose(arms)
        return total, max(total**2 / (q**2 / d).sum(), d.min())

    def _group(self, side, group, row, shares):
        other = self.data[ARMS["seller" if side == "buyer" else "buyer"]].to_numpy()
        parts = [[rows[other[rows] == q] for q in (1, 0)] for rows in group]
        mass = np.array([[self.w[rows].sum() for rows in own] for own in parts])
        z = np.array([[self.w[rows] @ self.z[rows] for rows in own] for own in parts])
        u = np.array([[self.w[rows] @ self.u[rows] for rows in own] for own in parts])
        share, within = mass / mass.sum(axis=0), z
        if self.stratified[side]:
            within = z - share[..., None] * z.sum(axis=0)
        if self.nested[side]:
            cell_mass = self.mass[[self.data["cell"][rows[0]] for rows in parts[0]]]
            on_mean = 1 / len(group) + (mass - mass.mean(axis=0)) / cell_mass
            u = (u - u.mean(axis=0)) * (1 - share) / (1 - on_mean)
        elif self.stratified[side]:
            u = u - share * u.sum(axis=0)
        root = np.divide(1, np.sqrt(mass), out=np.zeros_like(mass), where=mass > 0)
        psi, traces = [], 0.0
        for k in range(len(group)):
            hat = within[k] * root[k][:, None] @ self.bread @ (within[k] * root[k][:, None]).T
            hat += np.diag(share[k]) * self.stratified[side]
            left = np.ones(2)
            if shares is not None:
                cells = self.mass[[self.data["cell"][own[0]] for own in parts[k]]]
                left = (1 - np.array([shares[own].sum() for own in parts[k]])) / (
                    1 - mass[k] / cells
                )
            left_out = np.linalg.solve(np.eye(2) - hat, u[k] * root[k]) / left
            psi.append(row @ self.bread @ z[k].T @ (left_out * root[k]))
            traces = traces + 1 - (1 - hat.diagonal()) * left
        n, saturated = len(group), np.linalg.matrix_rank(self.at_cells) == 4
        fitted = traces.mean() if saturated else max(traces.max(), 1)
        return np.sum(np.square(psi)) * (n - 1) / n, n - fitted, n

    def sandwich(self, *keys):
        scores = pd.DataFrame(self.z * (self.w * self.u)[:, None])
        scores = scores.groupby([self.data[key] for key in keys]).sum().to_numpy()
        return self.bread @ scores.T @ scores @ self.bread


def half_length(effects):
    return stats.t.isf(0.025, effects["df"]) * effects["std_error"]
