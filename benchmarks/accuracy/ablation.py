"""Take one part out of `auto` at a time, and see where the error rises."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy.cases import DENSITIES, TABLES, skewed, towns
from benchmarks.report import table
from lowrank_spark import estimate_density, estimate_joint
from lowrank_spark.maths.density import density_methods, smoothing
from lowrank_spark.maths.joint import auto_joint, baselines, blend, mixture, rank_search


def random_start(counts, rank):
    shares = np.random.default_rng(0).dirichlet([5] * rank, counts.shape[1])
    return mixture.Mixture(counts @ shares, shares * counts.sum(0)[:, None])


def nothing_denoised(blocks, *arguments, real=auto_joint.denoise):
    return [replace(part, left=0 * part.left) for part in real(blocks, *arguments)]


def mixture_alone(candidates, _):
    weights = np.tile(np.eye(candidates.values.shape[1])[1], (blend._CLASSES, 1))
    return blend.BlendWeights(weights, is_learnt=False)


def one_class(*arguments, real=blend.make_candidates):
    candidates = real(*arguments)
    return replace(candidates, classes=np.ones_like(candidates.classes))


def without_pairs(self, _):
    return self


def last_rank_alone(ensemble, lower, higher, is_main, real=rank_search._with_higher_rank):
    raised = real(ensemble, lower, higher, is_main)
    main, *others = raised.members
    return replace(raised, members=[main, *(part for part in others if part is not lower)])


JOINT_PARTS = {
    "the pooled SVD's rank (16 instead)": patch.object(
        rank_search, "pooled_spectrum", lambda *_: mixture.Spectrum(np.ones(15), 0)
    ),
    "the pooled SVD's start (random instead)": patch.object(mixture, "_start", random_start),
    "EM": patch.object(mixture, "_ROUND", 0),
    "tuned priors": patch.object(mixture, "_tune", lambda fitted, _: fitted),
    "the mixture of distinct pairs": patch.object(
        rank_search.Ensemble, "with_member", without_pairs
    ),
    "tuned discounts": patch.object(baselines, "_FEWEST_HELD_OUT", np.inf),
    "the rank search": patch.object(
        rank_search, "_search_rank", lambda best, *_: (best.ensemble, False)
    ),
    "the rank before the last": patch.object(rank_search, "_with_higher_rank", last_rank_alone),
    "the blocks' localized SVD": patch.object(auto_joint, "denoise", nothing_denoised),
    "weights by class": patch.object(blend, "make_candidates", one_class),
    "the blend": patch.object(blend, "weigh", mixture_alone),
}
DENSITY_PARTS = {
    "the truncated SVD": patch.object(smoothing.Smoothed, "low_rank", lambda self: self.once),
    "the Pólya tree": patch.object(density_methods, "sharpened", lambda smooth, *_: smooth),
    "sharpening": patch.object(smoothing.Smoothed, "sharpened", lambda self: self.once),
    "bandwidths by neighbours": patch.object(smoothing, "_NEIGHBOURS", ()),
    "the stretched scale": patch.object(
        smoothing, "resolution", lambda s, w: w / smoothing.bulk_width(s, w)
    ),
}


def rows(parts, drawn, error):
    whole = np.array([error(case) for case in drawn.values()])
    for name, without in parts.items():
        with without:
            rise = np.array([error(case) for case in drawn.values()]) / whole
        mean = np.exp(np.log(rise).mean())
        yield name, f"{mean - 1:+.1%}", f"{rise.max() - 1:+.1%}", list(drawn)[rise.argmax()]


HEADER = ["without", "mean error", "worst case", "which is"]


def joint():
    drawn = {name: make(np.random.default_rng(0)) for name, make in TABLES.items()}
    table(
        "Joint",
        HEADER,
        rows(JOINT_PARTS, drawn, lambda c: c.error(estimate_joint(c.counts).to_dense())),
    )


def density():
    makers = DENSITIES | {"50 clusters": towns, "log-normal": skewed}
    drawn = {name: make(np.random.default_rng(0), 10_000) for name, make in makers.items()}
    table(
        "Density",
        HEADER,
        rows(DENSITY_PARTS, drawn, lambda c: c.error_of(estimate_density(c.x, c.y))),
    )
