"""Everything that differs between Sionna 1 (TensorFlow) and Sionna 2 (PyTorch).

No other module imports either framework.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import sionna
import sionna.phy
from numpy.typing import NDArray

from grs_sionna._arrays import as_array

Tensor = Any
"""A tensor of the installed line's framework. As an input, a NumPy array serves as well."""


def sionna_version() -> list[int]:
    """The major and the minor number. Some installs have no `__version__`, and only their metadata tell."""
    found = getattr(sionna, "__version__", None)
    for distribution in ("sionna", "sionna-no-rt"):
        with suppress(metadata.PackageNotFoundError):
            found = found or metadata.version(distribution)
    if not found:
        raise ImportError("cannot tell the version of Sionna; install sionna or sionna-no-rt again with pip")
    return [int(part) for part in found.split(".")[:2]]


ON_TORCH = sionna_version() >= [2, 0]

_SINCE_2_1 = sionna_version() >= [2, 1]

SAME_TABLES = {"spec_version": "16.1"} if _SINCE_2_1 else {}
"""Makes a TR 38.901 model use the parameter tables of Sionna 1, which from 2.1 on are not the default."""

OLDEST_LLVM = 17 if ON_TORCH else 0
"""The ray tracer of Sionna 2 aborts the process with an older LLVM."""

_GENERATOR_LOCK = threading.Lock()

if TYPE_CHECKING:

    class Block:
        precision: str
        device: str | None

        def __init__(self, precision: str | None = None, device: str | None = None) -> None: ...
        def __call__(self, *args: Any, **kwargs: Any) -> Any: ...

    class ChannelModel(Block): ...

elif ON_TORCH:
    from sionna.phy import Block
    from sionna.phy.channel import ChannelModel
else:
    import sionna.phy.channel

    class _WithoutDevice:
        """Takes the argument `device` of Sionna 2, if it is None."""

        def __init__(self, precision: str | None = None, device: str | None = None) -> None:
            if device is not None:
                raise ValueError(
                    f"device={device!r} needs Sionna 2. On Sionna 1 leave it at None, and use tf.device"
                )
            super().__init__(precision=precision)
            self.device = None

    class Block(_WithoutDevice, sionna.phy.Block): ...

    class ChannelModel(_WithoutDevice, sionna.phy.channel.ChannelModel): ...


__all__ = ["Block", "ChannelModel"]

if ON_TORCH:
    import torch

    einsum, exp, log, reshape, softmax = torch.einsum, torch.exp, torch.log, torch.reshape, torch.softmax
    concat, stack, logsumexp, total = torch.cat, torch.stack, torch.logsumexp, torch.sum
    real, imag, to_complex, broadcast_to = torch.real, torch.imag, torch.complex, torch.broadcast_to
    transpose, log1p, stop_gradient = torch.permute, torch.log1p, torch.detach
    smallest, largest, argmax, at_least = torch.amin, torch.amax, torch.argmax, torch.clamp_min
else:
    import tensorflow as tf
    from tensorflow.python.eager.record import should_record_backprop

    einsum, exp, log, reshape, softmax = tf.einsum, tf.exp, tf.math.log, tf.reshape, tf.nn.softmax
    concat, stack, logsumexp, total = tf.concat, tf.stack, tf.reduce_logsumexp, tf.reduce_sum
    real, imag, to_complex, broadcast_to = tf.math.real, tf.math.imag, tf.complex, tf.broadcast_to
    transpose, log1p, stop_gradient = tf.transpose, tf.math.log1p, tf.stop_gradient
    smallest, largest, argmax, at_least = tf.reduce_min, tf.reduce_max, tf.argmax, tf.maximum


def as_real(value: Any, precision: str, device: str | None = None) -> Tensor:
    """`value` as a real tensor. Gradients pass."""
    return _cast(value, precision, "dtype" if ON_TORCH else "rdtype", device)


def as_complex(value: Any, precision: str, device: str | None = None) -> Tensor:
    """`value` as a complex tensor. Gradients pass."""
    return _cast(value, precision, "cdtype", device)


def _cast(value: Any, precision: str, kind: str, device: str | None) -> Tensor:
    dtypes = sionna.phy.dtypes[precision]
    # PyTorch takes a float itself, and cannot compile its way through NumPy.
    if not (isinstance(value, torch.Tensor | float | int) if ON_TORCH else tf.is_tensor(value)):
        value = np.array(value, dtype=dtypes["np"][kind], order="C")
        if not ON_TORCH:
            return tf.constant(value)
    if ON_TORCH:
        return torch.as_tensor(value, dtype=dtypes["torch"][kind], device=device or sionna.phy.config.device)
    return tf.cast(tf.convert_to_tensor(value), dtypes["tf"][kind])


def like(block: Any) -> dict[str, Any]:
    """The keywords that give a part of Sionna the precision and the device of a block or a channel model."""
    return {"precision": block.precision} | ({"device": getattr(block, "device", None)} if ON_TORCH else {})


@contextmanager
def default_device(device: str | None) -> Iterator[None]:
    """Let Sionna build on `device` what is given none."""
    if device is None:
        yield
        return
    before, sionna.phy.config.device = sionna.phy.config.device, device
    try:
        yield
    finally:
        sionna.phy.config.device = before


def to_numpy(value: Any) -> NDArray[Any]:
    """The values of a tensor or an array, on the host and without gradients."""
    if not ON_TORCH and tf.is_symbolic_tensor(value):
        raise ValueError(
            "this block runs only eagerly, because its work depends on the decoded bits: "
            "call it outside tf.function, and leave sim_ber's graph_mode at None"
        )
    return as_array(value)


def take(x: Tensor, indices: Any, axis: int) -> Tensor:
    """Like `numpy.take`. The indices may be whole numbers of any real type."""
    if ON_TORCH:
        return x[(slice(None),) * (axis % x.ndim) + (torch.as_tensor(indices, device=x.device).long(),)]
    return tf.gather(x, tf.cast(indices, tf.int32), axis=axis)


def shape(x: Tensor) -> list[Any]:
    """The lengths of the axes. One that is unknown while a graph is traced comes as a tensor."""
    return [tf.shape(x)[axis] if length is None else length for axis, length in enumerate(x.shape)]


def pick(x: Tensor, indices: Tensor) -> Tensor:
    """`x[b, indices[b]]` for each item `b` of the batch."""
    if ON_TORCH:
        return x[torch.arange(x.shape[0], device=x.device), indices]
    return tf.gather(x, indices, batch_dims=1)


def solve_definite(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix^-1 columns` for a batch of positive definite matrices.

    By Cholesky, because XLA's general solver loses most digits on an ill-conditioned matrix.
    """
    if ON_TORCH:
        return torch.cholesky_solve(columns, torch.linalg.cholesky_ex(matrix).L)
    return tf.linalg.cholesky_solve(tf.linalg.cholesky(matrix), columns)


def is_traced(value: Any) -> bool:
    """Whether `value` is a tensor of a graph that is being built, and so has no values yet."""
    if ON_TORCH:
        return bool(torch.compiler.is_compiling() and torch.is_tensor(value))
    return bool(tf.is_symbolic_tensor(value) or (isinstance(value, tf.Variable) and tf.inside_function()))


def must_stay_tensor(value: Any) -> bool:
    """Whether an array of `value` cannot be had, or would cut off a gradient."""
    if is_traced(value):
        return True
    if ON_TORCH:
        return bool(torch.is_tensor(value) and value.requires_grad and torch.is_grad_enabled())
    return bool(tf.is_tensor(value) and should_record_backprop([tf.convert_to_tensor(value)]))


def device_of(x: Tensor) -> str | None:
    return str(x.device) if ON_TORCH else None


def precision_of(x: Tensor) -> str:
    """The precision that holds a tensor's values."""
    framework = torch if ON_TORCH else tf
    return "double" if x.dtype in (framework.float64, framework.complex128) else "single"


def repeat(step: Callable[..., list[Tensor]], state: list[Tensor], times: int) -> list[Tensor]:
    """Apply `state = step(*state)` so many times. A graph holds the step once, so it compiles quickly."""
    if not ON_TORCH:
        return list(tf.while_loop(lambda *_: True, step, state, maximum_iterations=times))
    if not torch.compiler.is_compiling():
        for _ in range(times):
            state = step(*state)
        return state

    def counted(done: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
        return done + 1, *(part.contiguous() for part in step(*parts))

    start = (torch.zeros((), dtype=torch.int64), *(part.contiguous() for part in state))
    return list(torch.while_loop(lambda done, *_: done < times, counted, start)[1:])


def through_numpy(
    function: Callable[..., Sequence[NDArray[Any]]], inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> list[Tensor]:
    """Call a function of arrays from a block, also inside `tf.function` or `torch.compile`.

    Its results take the shapes and types of the tensors `outputs`. No gradient passes.
    """
    if ON_TORCH:
        return list(_outside_compilation(function, inputs, outputs))

    def typed(*arrays: NDArray[Any]) -> list[NDArray[Any]]:
        results = zip(function(*arrays), outputs, strict=True)
        return [np.asarray(result, like.dtype.as_numpy_dtype) for result, like in results]

    if tf.executing_eagerly():  # Directly, so that an error keeps its type.
        return [tf.constant(result) for result in typed(*map(to_numpy, inputs))]
    if tf.__internal__.get_enclosing_xla_context() is not None:
        raise ValueError(
            "this block runs compiled code of its own, which XLA cannot take: "
            'use tf.function without jit_compile=True, or graph_mode="graph" in sim_ber'
        )
    results = tf.numpy_function(typed, inputs, [like.dtype for like in outputs])
    results = results if isinstance(results, list) else [results]
    return [tf.ensure_shape(result, like.shape) for result, like in zip(results, outputs, strict=True)]


def _outside_compilation(
    function: Callable[..., Sequence[NDArray[Any]]], inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> list[Tensor]:
    def run() -> list[Tensor]:
        results = zip(function(*map(to_numpy, inputs)), outputs, strict=True)
        return [torch.as_tensor(result, dtype=like.dtype, device=like.device) for result, like in results]

    return list(torch.compiler.disable(run)() if torch.compiler.is_compiling() else run())


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Let Sionna's blocks draw from `seed`, and leave the caller's random stream where it was."""
    with _GENERATOR_LOCK:
        if ON_TORCH:
            generator = sionna.phy.config.torch_rng()
            state, restore = generator.get_state(), generator.set_state
            generator.manual_seed(seed)
        else:
            generator = sionna.phy.config.tf_rng
            state, restore = generator.state.numpy(), generator.reset
            generator.reset_from_seed(seed)
        try:
            yield
        finally:
            restore(state)
