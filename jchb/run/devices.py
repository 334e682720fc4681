"""Chains spread over devices and hosts. Devices never talk to each other during sweeps."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jchb import _traces
from jchb._arrays import complex_dtype, real_dtype, with_keys_like, without_keys
from jchb._functions.host import interpreted
from jchb._limits import require_memory, usable_cores
from jchb.analysis.layout import Layout, size_of
from jchb.run.chains import Chain, Chains

T = TypeVar("T")
Devices = Sequence[jax.Device] | None  # None for all

_CHAINS = PartitionSpec("chains")
_EVERYWHERE = PartitionSpec()
_CPU_OPTIONS = {
    # LLVM leaves 512-bit vectors unused unless asked, and Threefry is twice as fast in them.
    "xla_cpu_prefer_vector_width": 512,
    # With many cores XLA would cut each kernel up for its threads, which slows a sweep down.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def quickest_count(chains: int, devices: int, cores: int) -> int:
    """How many devices to use if they share `cores`, where spare copies of a chain cost time.

    In a tie, the most: the system then moves work from a core that is busy to one that is free.
    """
    return min(range(devices, 0, -1), key=lambda count: -(-chains // count) * max(count, cores))


class Fleet:
    """The devices of a run. Spare copies of the last chain fill them evenly, and are dropped."""

    def __init__(self, chains: int, devices: Devices) -> None:
        if devices is None:
            devices = jax.devices()
            if jax.default_backend() == "cpu" and jax.process_count() == 1:
                devices = devices[: quickest_count(chains, len(devices), usable_cores())]
        devices = list(devices)
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise TypeError("devices must be a list of one or more of jax.devices()")
        self.hosts = len({device.process_index for device in devices})
        self.chains = chains
        self.each = -(-chains // len(devices))
        if self.hosts == 1:
            devices = devices[: -(-chains // self.each)]
        self.mesh = Mesh(np.array(devices), ("chains",))
        self.platform: str = devices[0].platform
        self.leads = self.hosts == 1 or jax.process_index() == 0

    def _place(self, tree: T, spec: PartitionSpec) -> T:
        def place(leaf: Any) -> Array:
            leaf = np.asarray(leaf)
            leaf = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
            if self.mesh.size == 1:
                return jax.device_put(leaf, self.mesh.devices[0], may_alias=False)
            return jax.make_array_from_callback(
                leaf.shape, NamedSharding(self.mesh, spec), leaf.__getitem__
            )

        return with_keys_like(jax.tree.map(place, without_keys(tree)), tree)

    def spread(self, tree: T) -> T:
        """Host arrays with a row a chain, onto the devices."""
        rows = np.minimum(np.arange(self.each * self.mesh.size), self.chains - 1)
        return self._place(jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree), _CHAINS)

    def place(self, chains: Chains) -> Chains:
        streams, own = self.spread((chains.streams, chains.own))
        return Chains(streams, self._place(chains.shared, _EVERYWHERE), own, chains.structure)

    def collect(self, tree: T) -> T:
        """The inverse of `spread`; every host gets all chains, and random keys as their words."""
        tree = without_keys(tree)
        if self.hosts > 1:
            tree = multihost_utils.process_allgather(tree, tiled=True)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: self.chains], tree)

    def rows(self, history: Array, sweeps: int) -> np.ndarray:
        """The first `sweeps` rows of a (sweeps, chains, …) array."""
        if self.hosts > 1:
            pieces = [multihost_utils.process_allgather(history, tiled=True)]
        else:
            shards = sorted(history.addressable_shards, key=lambda shard: shard.index[1].start or 0)
            pieces = [np.asarray(shard.data) for shard in shards]
        return np.concatenate([piece[:sweeps] for piece in pieces], axis=1)[:, : self.chains]

    def agree(self, *values: float) -> list[float]:
        """The largest of each value over the hosts, so that all take the same decisions."""
        if self.hosts == 1:
            return list(values)
        return multihost_utils.process_allgather(np.array(values, np.float32)).max(axis=0).tolist()

    def device_bytes(self) -> float | None:
        """An accelerator's memory; None for a CPU, which uses the host's."""
        return (self.mesh.local_devices[0].memory_stats() or {}).get("bytes_limit")

    def compiled(self, function: _traces.Jitted, *arguments: Any) -> Any:
        """For such arguments. Refused if the work arrays that XLA has laid out do not fit.

        Only this knows what a user's action needs, such as the matrices of a determinant.
        """
        jitted = function.bound(*arguments)
        with function.compiling(*arguments):
            sizes = jitted.lower(*arguments).compile().memory_analysis()
        if sizes is not None:
            needed = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
            sharing = len(self.mesh.local_devices) if self.device_bytes() is None else 1
            cure = "Use fewer chains, a smaller lattice, or fewer points or nodes."
            require_memory(sharing * needed, "a sweep of all chains", cure, self.device_bytes())
        return jitted


def _sharded(function: Any, mesh: Mesh, chains: Chains, inputs: Any, outputs: Any) -> Any:
    """One device goes without a mesh, under which JAX would trace every jitted part anew."""
    if mesh.size == 1:
        return function
    first = dataclasses.replace(chains, streams=_CHAINS, shared=_EVERYWHERE, own=_CHAINS)  # type: ignore[arg-type]
    specs = {"in_specs": (first, *inputs), "out_specs": outputs}
    return jax.shard_map(function, mesh=mesh, check_vma=False, **specs)


def _first_states(chains: Chains, each: Array) -> Any:
    """`each` has for each chain its field, or whether it starts hot."""
    return chains.map(Chain.start if each.dtype == bool else Chain.start_at, each)


start_in_numpy = interpreted(_first_states)


@functools.lru_cache(maxsize=32)
def starter(mesh: Mesh) -> _traces.Jitted:
    """The same, compiled."""

    def start(chains: Chains, each: Array) -> Any:
        return _sharded(_first_states, mesh, chains, [_CHAINS], _CHAINS)(chains, each)

    return _traces.Jitted(start, ("start", mesh))


@functools.lru_cache(maxsize=32)
def chunk_runner(mesh: Mesh, layout: Layout, capacity: int, stride: int = 1) -> _traces.Jitted:
    """A jitted function that runs and measures up to `capacity` sweeps.

    The number of sweeps is an argument, so chunks of any length share one compilation. A GPU's host
    would then wait for the device after every sweep. So they can go in strides of a fixed length,
    which must divide `capacity`; the spare sweeps of the last stride change nothing.
    """

    def local(chains: Chains, states: Any, first: Array, count: Array) -> Any:
        def sweep(i: Array, carry: Any) -> Any:
            states, _, _, measured = chains.map(Chain.sweep, carry[0], first + i)
            store = functools.partial(jax.lax.dynamic_update_index_in_dim, index=i, axis=0)
            return states, tuple(map(store, carry[1], measured))

        def one_stride(number: Array, carry: Any) -> Any:
            def if_wanted(within: Array, carry: Any) -> Any:
                i = number * stride + jnp.uint32(within)
                states, stored = sweep(i, carry)
                chosen = functools.partial(jnp.where, i < count)
                return jax.tree.map(chosen, states, carry[0]), stored

            return jax.lax.fori_loop(0, stride, if_wanted, carry)

        width = layout.size + layout.sample
        rows = jnp.zeros((capacity, len(chains.streams), width), complex_dtype())
        counters = jnp.zeros((*rows.shape[:2], size_of(layout.counters)), real_dtype())
        carry = chains.map(Chain.enter, states), (rows, counters)
        turns, turn = (
            (count, sweep) if stride == 1 else ((count + stride - 1) // stride, one_stride)
        )
        states, stored = jax.lax.fori_loop(jnp.uint32(0), turns, turn, carry)
        return chains.map(Chain.leave, states), stored

    def sharded(chains: Chains, *others: Any) -> Any:
        inputs = (_CHAINS, _EVERYWHERE, _EVERYWHERE)
        outputs = PartitionSpec(None, "chains")
        return _sharded(local, mesh, chains, inputs, (_CHAINS, outputs))(chains, *others)

    on_cpu = mesh.devices.flat[0].platform == "cpu"
    name = "sweeps", mesh, layout, capacity, stride
    return _traces.Jitted(sharded, name, compiler_options=_CPU_OPTIONS if on_cpu else None)
