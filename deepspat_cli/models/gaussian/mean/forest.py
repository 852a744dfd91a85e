"""A forest's prediction from the covariates, as a column of the trend that no site has a say in.

The trees are grown in groves, each on half of the sites. A site that was fitted is predicted by
the groves that did not see it. So the column is as good at the data as it is at new places, and its
coefficient is not flattered. The groves also show how much the forest owes to its sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.models.gaussian.mean.ranks import Ranks

GROVES, TREES_IN_A_GROVE = 20, 10
LEAF_SIZES = (2, 8, 32)
"""Of which the one that predicts unseen sites best is taken."""
LEAST_TO_SPLIT_AMONG = 3
"""Each split chooses among half of the columns, but so many if there are."""


class Trees(NamedTuple):
    """Those of one response, as plain arrays."""

    roots: Array  # [GROVES, trees]
    column: Array
    """[nodes]: that on which a node splits. It is negative at a leaf."""
    value: Array
    """[nodes]: the greatest value that goes to the first child or, at a leaf, the prediction."""
    children: Array  # [nodes, 2]
    sites: Array  # [S, D]
    saw: Array
    """[S, GROVES]: one where a grove was grown on a site, and else zero."""

    @classmethod
    def grown(cls, inputs: Array, values: Array, places: Array, rng: np.random.Generator) -> Trees:
        """Extremely randomised ones (Geurts and others, 2006), which are smoother than most."""
        from sklearn.ensemble import ExtraTreesRegressor  # here, as it is slow to load

        sites, site = distinct(places)
        halves = np.array([rng.permutation(len(sites)) % 2 == 0 for _ in range(GROVES // 2)])
        saw, columns = np.vstack([halves, ~halves]).T, inputs.shape[1]
        choice = max(min(columns, LEAST_TO_SPLIT_AMONG), columns // 2)

        def with_leaves_of(size: int) -> Trees:
            groves = [
                ExtraTreesRegressor(
                    TREES_IN_A_GROVE,
                    min_samples_leaf=size,
                    max_features=choice,
                    random_state=int(rng.integers(2**31)),
                ).fit(inputs[rows], values[rows])
                for rows in saw[site].T
            ]
            trees = [each.tree_ for grove in groves for each in grove.estimators_]
            return cls.of(trees, sites, saw)

        def error(trees: Trees) -> float:
            return float(np.mean((trees.predict(inputs, places) - values) ** 2))

        return min(map(with_leaves_of, LEAF_SIZES), key=error)

    @classmethod
    def of(cls, trees: Sequence[Any], sites: Array, saw: Array) -> Trees:
        """From scikit-learn's."""
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = [
            root + np.c_[tree.children_left, tree.children_right]
            for root, tree in zip(roots, trees, strict=True)
        ]
        values = [np.where(tree.feature < 0, tree.value.ravel(), tree.threshold) for tree in trees]
        return cls(
            roots.reshape(GROVES, -1),
            column=np.concatenate([tree.feature for tree in trees]).astype(np.int32),
            value=np.concatenate(values),
            children=np.vstack(children).astype(np.int32),
            sites=sites,
            saw=saw.astype(np.int8),
        )

    def of_each_tree(self, inputs: Array) -> Array:
        """[N, GROVES, trees]"""
        return self._means(inputs, self.roots.reshape(-1, 1)).reshape(-1, *self.roots.shape)

    def predict(self, inputs: Array, places: Array) -> Array:
        """[N]"""
        site = Index(self.sites).nearest(places, 1)[:, 0]
        saw = (self.saw[site] == 1) & (self.sites[site] == places).all(axis=1, keepdims=True)
        return self._means(inputs, self.roots).mean(axis=1, where=~saw)

    def _means(self, inputs: Array, roots: Array) -> Array:
        from deepspat_cli.cpu.trees import means_of_groves

        single = np.ascontiguousarray(inputs, np.float32)  # as the trees were grown
        return means_of_groves(single, roots, self.column, self.value, self.children)


class Forest(NamedTuple):
    """A `Basis`, with a column for each response that trees can predict."""

    ranks: Ranks
    trees: list[Trees]

    @property
    def names(self) -> list[str]:
        return [f"trend:forest_{number + 1}" for number in range(len(self.trees))]

    @property
    def shares(self) -> Array:
        return np.ones(len(self.trees))

    def at(self, data: Dataset) -> Array:
        inputs = self.ranks(data)
        return np.column_stack([trees.predict(inputs, data.places) for trees in self.trees])

    def of_each_tree(self, data: Dataset) -> Array:
        """[N, GROVES, trees, k]"""
        inputs = self.ranks(data)
        return np.stack([trees.of_each_tree(inputs) for trees in self.trees], axis=-1)
