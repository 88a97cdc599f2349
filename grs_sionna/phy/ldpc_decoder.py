"""The link's LDPC decoder as a Sionna block."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import NDArray
from sionna.phy.fec.ldpc import LDPC5GEncoder

from grs_sionna._arrays import choice, count
from grs_sionna.coding.base_graphs import INFO_COLUMNS
from grs_sionna.coding.ldpc import NUM_ITERATIONS, LDPCCode
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor

_BOX_PLUS, _MIN_SUM = ("boxplus", "boxplus-phi"), ("minsum", "offset-minsum")


class LayeredLDPC5GDecoder(Block):
    """Stands in for Sionna's `LDPC5GDecoder`: layered belief propagation with box-plus and an early stop.

    It runs on the CPU, on one thread and in single precision, eagerly or inside `tf.function` and
    `torch.compile`. It has no gradient and does not run under XLA.

    Of Sionna's arguments it does not take `cn_schedule`, `vn_update`, `llr_max` and `prune_pcm`: the schedule
    is layered, variable nodes sum, and clipping and pruning are fixed. It keeps no state between calls, so it
    takes no `return_state`, `msg_v2c` or callbacks.

    Args:
        encoder: the Sionna `LDPC5GEncoder` whose code is decoded, with its rate matching and interleaver.
        hard_out: whether to return bits, or posterior LLRs.
        return_infobits: whether to return the `k` information bits, or the `n` coded ones as they were sent.
        num_iter: the most iterations. One does the work of nearly two of Sionna's flooding ones.
        cn_update: Sionna's name of a rule. Box-plus is always used, with a warning if min-sum was asked for.
            A function is refused.
        harq_mode: whether a call without `rv` is one with `rv=[0]`.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.

    Inputs:
        llr: `log(P1 / P0)`, `[..., n]`, or `[..., len(rv), n]`.
        num_iter: optionally, the most iterations in this call.
        rv: optionally, the redundancy versions of the same blocks that `llr` holds. They are combined, on
            both lines of Sionna. Several versions give only the information bits.

    Output:
        `[..., k]` or `[..., n]`.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> from sionna.phy.fec.ldpc import LDPC5GEncoder
    >>> from sionna.phy.mapping import BinarySource
    >>> encoder, u = LDPC5GEncoder(k=100, n=200), BinarySource()([8, 100])
    >>> np.array_equal(grs.phy.LayeredLDPC5GDecoder(encoder)(4 * (2 * encoder(u) - 1)), u)
    True
    """

    def __init__(
        self,
        encoder: Any,
        *,
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = NUM_ITERATIONS,
        cn_update: str = "boxplus-phi",
        harq_mode: bool = False,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        if not isinstance(encoder, LDPC5GEncoder):
            raise ValueError(f"encoder must be a Sionna LDPC5GEncoder, got {type(encoder).__name__}")
        if choice("cn_update", cn_update, _BOX_PLUS + _MIN_SUM) in _MIN_SUM:
            warnings.warn(f"this decoder uses box-plus in place of {cn_update!r}", stacklevel=2)
        base_graph = 1 if encoder.k_ldpc == INFO_COLUMNS[1] * encoder.z else 2
        self.encoder, self._code = encoder, LDPCCode(base_graph, encoder.z, encoder.k, encoder.n)
        self._codes = [replace(self._code, start=self._code.start_of(version)) for version in range(4)]
        self._hard_out, self._return_infobits, self._harq_mode = hard_out, return_infobits, harq_mode
        self._num_iter = count("num_iter", num_iter)

    def call(self, llr: Tensor, *, num_iter: Tensor | None = None, rv: Sequence[int] | None = None) -> Tensor:
        llr, n = backend.as_real(llr, self.precision, self.device), self._code.n
        versions = [0] if rv is None else [count("rv", one, least=0, most=3) for one in rv]
        # As in Sionna, a single version may come without its axis.
        has_axis = (rv is not None or self._harq_mode) and len(llr.shape) > 2 and llr.shape[-2] == 1
        last_axes = [len(versions), n] if len(versions) != 1 or has_axis else [n]
        if not versions or list(llr.shape[-len(last_axes) :]) != last_axes:
            raise ValueError(f"llr must have shape [..., {str(last_axes)[1:]}, got {list(llr.shape)}")
        if len(versions) > 1 and not self._return_infobits:
            raise ValueError(
                "several redundancy versions give only the information bits: set return_infobits"
            )
        llr = llr if len(last_axes) == 2 else llr[..., None, :]
        like = llr[..., 0, : self._code.k if self._return_infobits else n]
        limit = backend.as_real(self._num_iter if num_iter is None else num_iter, "double", self.device)
        return backend.through_numpy(partial(self._decode, versions), [llr, limit], [like])[0]

    def _decode(self, versions: list[int], llr: NDArray[Any], limit: NDArray[Any]) -> list[NDArray[Any]]:
        # The interleaver of TS 38.212, 5.4.2.2, writes one row for each bit of a symbol and reads columns.
        rows, n, num_iter = self.encoder.num_bits_per_symbol or 1, self._code.n, count("num_iter", int(limit))
        blocks = llr.reshape(-1, n // rows, rows).swapaxes(1, 2).reshape(-1, len(versions), n)
        (code, heard), *others = [(self._codes[one], blocks[:, i]) for i, one in enumerate(versions)]
        if others:
            soft, coded = code.combine(heard, others, num_iter)
        else:
            soft, coded = code.decode(heard, num_iter, whole_word=not self._return_infobits)
        if not self._return_infobits:
            soft = coded.reshape(-1, rows, n // rows).swapaxes(1, 2).reshape(-1, n)
        soft = soft.reshape(*llr.shape[:-2], soft.shape[-1])
        return [soft > 0 if self._hard_out else soft]
