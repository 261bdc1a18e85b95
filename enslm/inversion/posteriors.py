"""The Gaussian posterior of the problem as linearised at the analysis. It costs no model runs.

In the controls its covariance is inv(I + A'A), and the degrees of freedom for signal are
trace(A'A inv(I + A'A)). Each form of Jacobian has its own cheap way to both.
"""

import math

import numpy as np

from ..background.prior import Prior
from ..background.roots import EnsembleRoot
from ..core.runs import Array
from ..linearise.chain import ChainJacobian
from ..linearise.jacobians import ColumnJacobian, ProductJacobian
from ..linearise.krylov import KrylovJacobian
from ..linearise.local import SiteJacobian
from ..problem.controls import SiteControls
from ..problem.flat import FlatProblem
from .parts import Minimum, Posterior
from .projected import projected_members

ITERATIONS = 30
"""About the products that conjugate gradients take for one member, to set against those of a whole matrix."""
LARGEST_MATRIX, PIECE = 2**27, 2**24
"""In numbers: a Jacobian that may be formed, and a block of work."""
CANCELLATION, SMALL_RANK = 1e8, 1000
"""From this eigenvalue, subtracting from the prior variance leaves only rounding. A small problem avoids it."""
EXACT_WORK, EXACT_SITES = 1e11, 3000
"""The most operations, and observations, for which a localised spread is computed exactly."""
MEMBER_ERROR = 0.02
"""What is left of a member's solve: at most this many posterior standard deviations along each observed mode."""
FRESH = 2
"""The members that test whether the others have found all that the data tell."""
TRACE_PROBES = 16
"""The random vectors of Hutchinson's estimate of a trace."""


def sample_spread(anomalies: Array) -> Array:
    """The standard deviation of centred members."""
    variance = np.einsum("ij,ij->j", anomalies, anomalies)
    variance /= len(anomalies) - 1
    return np.sqrt(variance, out=variance)


def shrinkage(anomalies: Array, before: Array) -> Array:
    """The members' spread over what it was, which has less sampling error than the spread itself."""
    return np.divide(sample_spread(anomalies), before, out=np.zeros_like(before), where=before > 0)


def root_posterior(prior: Prior, minimum: Minimum, size: int, rng: np.random.Generator) -> Posterior:
    """The posterior in the controls of the prior's root. Without a Jacobian it is the prior."""
    root, jacobian, controls = prior.root, minimum.jacobian, prior.controls(size, rng)
    if jacobian is None:
        return Posterior(root.apply(controls), root.std.copy(), 0.0)
    if isinstance(jacobian, KrylovJacobian):
        if not jacobian.formed:
            return _projected(prior, jacobian, controls, rng)
        jacobian = jacobian.columns
    if isinstance(jacobian, ProductJacobian):
        width = jacobian.data.values.size
        if min(width, root.rank) > ITERATIONS * size or width * root.rank > LARGEST_MATRIX:
            return _randomised(jacobian, controls, rng)
        jacobian = jacobian.columns()
    assert isinstance(jacobian, ColumnJacobian)
    return _spectral(prior, jacobian, controls / math.sqrt(minimum.precision), minimum.precision)


def _spectral(prior: Prior, jacobian: ColumnJacobian, controls: Array, precision: float) -> Posterior:
    """Shrink prior members by the symmetric root of inv(I + A'A)."""
    root = prior.root
    values, vectors = jacobian.spectrum
    values = values / precision
    signal = values / (1 + values)
    controls = jacobian.shrunk(controls, precision)
    anomalies = root.apply(controls)
    if len(controls) > root.rank or (isinstance(root, EnsembleRoot) and len(controls) == root.rank):
        spread = sample_spread(anomalies)  # these members have the exact covariance
    elif root.rank <= SMALL_RANK and values.max() > CANCELLATION:
        spread = np.sqrt(root.variance_of(jacobian.shrunk(np.eye(root.rank), precision)))
    else:
        variance, learnt = root.std**2, vectors * np.sqrt(signal)[:, None]
        for rows in np.array_split(learnt, math.ceil(len(values) * root.rank / PIECE)):
            variance -= root.variance_of(jacobian.expand(rows))
        spread = np.sqrt(np.maximum(variance, 0))
    return Posterior(anomalies, spread, float(signal.sum()), controls)


def _projected(prior: Prior, jacobian: KrylovJacobian, controls: Array, rng: np.random.Generator) -> Posterior:
    """The spread is the members' own, or exact if fresh members show that they have found all that the data tell."""
    root, found = prior.root, projected_members(jacobian, controls)
    if found is None:
        return _randomised(jacobian.products, controls, rng)
    members, projection = found
    fresh = projection.shrunk(rng.standard_normal((FRESH, root.rank)))
    if len(projection.rows) and not len(projection.missing(fresh)):
        return _spectral(prior, projection.jacobian, controls, 1.0)
    return _of_members(jacobian.products, controls, members)


def _randomised(jacobian: ProductJacobian, controls: Array, rng: np.random.Generator) -> Posterior:
    """Each member minimises a copy of the linearised problem with perturbed background and data (Oliver 1996)."""
    root = jacobian.root
    noise = rng.standard_normal((len(controls), jacobian.data.values.size))
    enough = MEMBER_ERROR * math.sqrt(min(root.rank, noise.shape[1]))
    members = np.stack([jacobian.step(-z, e, 1.0, enough) for z, e in zip(controls, noise)])
    return _of_members(jacobian, controls, members)


def _of_members(jacobian: ProductJacobian, controls: Array, members: Array) -> Posterior:
    """From the controls of members before and after the analysis."""
    root, members = jacobian.root, members - members.mean(axis=0)
    anomalies = root.apply(members)
    ratio = shrinkage(anomalies, sample_spread(root.apply(controls)))
    signal = float((jacobian.apply(members) ** 2).sum() / (len(members) - 1))
    return Posterior(anomalies, np.minimum(ratio, 1) * root.std, signal, members)


def site_posterior(
    problem: FlatProblem, space: SiteControls, minimum: Minimum, size: int, rng: np.random.Generator
) -> Posterior:
    """Members by a square-root update. The spread is exact where that is affordable, and else the members'."""
    prior, jacobian, precision = problem.prior, minimum.jacobian, minimum.precision
    if not isinstance(jacobian, SiteJacobian):
        return root_posterior(prior, minimum, size, rng)
    root, sites, width = prior.root, space.sites, problem.data.values.size
    controls = prior.controls(size, rng)
    controls /= math.sqrt(precision)
    anomalies = root.apply(controls)
    if isinstance(root, EnsembleRoot):
        images = jacobian.observe((controls @ jacobian.seen).T).T
    else:
        assert problem.matrix is not None
        slope, error_weights = (
            prior.transform.slope(minimum.point.latent),
            problem.data.errors.weights(minimum.point.misfit),
        )
        images = problem.data.whiten(np.stack([problem.matrix @ (slope * member) for member in anomalies]))
        images = images if error_weights is None else error_weights * images
    before, (weights, images) = sample_spread(anomalies), jacobian.shrink(images, precision)

    work = sum(len(cells) * len(near) ** 2 for cells, near in sites.state.pairs)
    exact = not problem.cycled and work <= EXACT_WORK and max(width, len(sites.points) / 2) <= EXACT_SITES
    probes = np.eye(width) if exact else rng.choice([-1.0, 1.0], (width, TRACE_PROBES)) / math.sqrt(TRACE_PROBES)
    inverse = precision * jacobian.solve(probes, precision)
    signal = width - float(np.sum(probes * inverse))
    inverse = jacobian.scatter(jacobian.scatter(inverse).T) if exact else inverse
    variance = root.std**2
    for cells, columns, taper in sites.state:
        cross = space.modes_at(cells).T @ jacobian.seen[:, columns]
        cross *= taper
        anomalies[:, cells] -= (cross @ weights[columns]).T
        if exact:
            variance[cells] -= np.einsum("ij,ij->i", cross @ inverse[np.ix_(columns, columns)], cross)
    spread = np.sqrt(np.maximum(variance, 0)) if exact else shrinkage(anomalies, before) * root.std
    return Posterior(anomalies, spread, signal, images=images)


def path_posterior(minimum: Minimum, size: int, rng: np.random.Generator) -> Posterior:
    """The posterior at each time of a weak-constraint window. Given the data, the chain is still Markov's."""
    chain = minimum.jacobian
    assert isinstance(chain, ChainJacobian)
    covariance, members = np.zeros((chain.rank, chain.rank)), np.zeros((size, chain.rank))
    roots, paths, signal = [], [], 0.0
    for link, noise, cost in zip(chain.links, chain.noises, chain.sweep(np.zeros(chain.data_ends[-1]), 1.0)):
        carry, fresh = cost.gain.T @ link.move, cost.gain.T @ noise
        covariance = carry @ covariance @ carry.T + fresh
        members = members @ carry.T + rng.standard_normal((size, chain.rank)) @ _root(fresh)
        roots.append(_root(covariance) @ link.basis)
        paths.append((members - members.mean(axis=0)) @ link.basis)
        signal += float(np.sum(link.images * (covariance @ link.images)))
    stacked = np.array(roots)
    return Posterior(np.array(paths), np.linalg.norm(stacked, axis=1), signal, roots=stacked)


def _root(covariance: Array) -> Array:
    """Rows whose outer products sum to the covariance, largest first."""
    values, vectors = np.linalg.eigh((covariance + covariance.T) / 2)
    return (vectors * np.sqrt(np.maximum(values, 0))).T[::-1]
