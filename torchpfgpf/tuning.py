"""The constants of the method, each with its reason. `benchmarks/ablation.py` varies them.

d counts the observed coordinates, D the states, N the particles and K a mixture's anchors. A share
of the particles "counts" if that is their effective sample size over N. None of this is public.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class PolicyConstants:
    # Up to so many dimensions, a few hundred points cover a Gaussian, and a mixture can tile it.
    few: int = 4
    # A proposal stands if this share counts. In few dimensions the second will do, since the draws
    # are evenly spread there.
    enough: float = 0.6
    enough_in_few: float = 0.3
    # If this share counts, the sample has the posterior's moments, and no mode slipped through it.
    resolved: float = 0.125
    # After expectation propagation, the share may fall by this factor for each dimension.
    efficiency: float = 0.8
    # With more readings than the first, and than the second for each dimension, no single one
    # shapes the posterior. It is then near a Gaussian, and a Jacobian is large.
    many_readings: int = 64
    readings_per_dimension: int = 4
    # At a bounded cost, the prediction and the variational flow get so many times fewer points.
    subsampling: int = 4
    # In few dimensions the prediction keeps so many, which resolve how f bends.
    even: int = 128
    # A proposal that adapts to its own particles is drawn again at most so often.
    retries: int = 3
    # Any other iteration takes at most so many rounds, or until no mean moves by the second share
    # of a standard deviation. One that starts from far away may take twice so many.
    rounds: int = 6
    settled: float = 0.1


@dataclass(frozen=True)
class GaussianConstants:
    # These particles stay at the predictive, which bounds the weights (Hesterberg, 1995).
    defensive: float = 1 / 16
    # Where a guide is only an estimate, this share does without it: particles that go evenly to a
    # mixture's flows or stay with its earlier ones, and the joint update's unguided paths.
    unguided: float = 0.25
    # A Gaussian has mass out to so many standard deviations.
    mass: float = 4.4
    # Matching the draws' moments bends their density, but only slightly from so many pairs on.
    pairs_per_dimension: int = 10
    # In few dimensions, so many evenly spread particles need no second matching, which would be a
    # seventh of the step.
    plenty: int = 512
    # A proposal that is too wide costs little, and one that is too narrow has even weights and yet
    # misses a tail. So a covariance that is in doubt gains this share over d.
    widening: float = 1.0
    # The sigma points lie on at least so many rays, so that a line cannot fit h at them by luck.
    rays: int = 16
    # The outer ones are so much further out than the inner, which is as far as 512 particles go.
    outer: float = 1.5
    # How far h may turn back along a ray without hiding a mode, in deviations of the noise.
    fold: float = 2.0


@dataclass(frozen=True)
class FlowConstants:
    # Each of the paper's Euler steps is so many times the last.
    euler_growth: float = 1.2
    # The first closed-form step sees the noise 18 times as wide, so that its linearisation holds.
    first_time: float = 3e-3
    # How far an anchor may first move under one linearisation, in standard deviations.
    trust_radius: float = 1.5
    # A move that costs more chi-squared is taken back. Lesser setbacks lead out of a poor mode.
    setback: float = 1000.0
    # The default flow stops once its errors in chi-squared are below this. At twenty times as much,
    # anchors stall between modes.
    tolerance: float = 1e-3


@dataclass(frozen=True)
class VariationalConstants:
    # It has settled once a step promises fewer nats than this for each dimension.
    settled: float = 0.1
    # While a step promises so many, the weights could not mend the rest, and it goes on.
    far: float = 2.0
    # A step leaves at least this share of the precision in any direction, so no width more than
    # doubles.
    flattest: float = 0.25
    # With no regression to start it off, it gets at least so many rounds.
    fewest: int = 2


@dataclass(frozen=True)
class MixtureConstants:
    # A mode that the first step misses is lost for good, and a prior is often wide.
    first_anchors: int = 256
    anchors: int = 64
    # With so many anchors, a mixture can follow a curve, and only some of its flows need arrive.
    # In more dimensions than this, each costs more and tiles less, so their number falls.
    many: int = 16
    # After the first step, such flows have not far to go.
    steps: int = 6
    # To overlap well, each Gaussian has K to minus this power of the predictive's determinant.
    tiling: float = 0.85
    # With less of its variance than this, too few of them would reach a reading in its tail.
    narrowest: float = 0.15
    # New anchors follow this power of the weights, which are too uneven to be trusted.
    temper: float = 0.4
    # A mode ends at this squared distance for each of d + 2, which leaves room for a curved one.
    mode_size: float = 10.0


@dataclass(frozen=True)
class SitesConstants:
    # A reading's gradient must keep its direction to within 6 degrees.
    parallel: float = 0.995
    # Without `elementwise`, each reading needs points of its own, at which h computes them all.
    most_readings: int = 256
    # A table has so many nodes over the predictive, over a guess at the posterior, and beyond both.
    nodes: int = 24
    # How far off a reading may be, in standard deviations.
    furthest: float = 60.0


@dataclass(frozen=True)
class JointConstants:
    # The joint update begins where f's residual is these shares of a coordinate's noise and of its
    # posterior variance, and stands alone from so many times as much on.
    of_noise: float = 0.25
    of_posterior: float = 0.035
    ramp: float = 1.8
    # The paths' moments stand alone once so many count for each number in them.
    paths_per_moment: float = 4.0
    # Where paths cannot be guided, so many are drawn. They give a mean to 1% of its width.
    most_paths: int = 2**14
    # A slight residual of f is much the same from step to step, so it counts so many more times,
    # up to the share `of_posterior`. Otherwise chaos without noise is lost.
    inflation: float = 3.0


@dataclass(frozen=True)
class JumpConstants:
    # Each of the three grids for a coordinate's noise has so many.
    nodes: int = 32
    # The readings say nothing of a noise if they add less than this share to its precision.
    faintest: float = 1e-4
    # Noise is a jump once its square is so many times what was expected.
    clear: float = 4.0
    # The update is made again while the logarithm of a site's variance moves by so much.
    settled: float = 0.2
    # The most that a joint noise's scale grows in one round.
    most_growth: float = 1e4


policy, gaussian, flow, variational = (
    PolicyConstants(),
    GaussianConstants(),
    FlowConstants(),
    VariationalConstants(),
)
mixture, sites = MixtureConstants(), SitesConstants()
joint, jumps = JointConstants(), JumpConstants()
