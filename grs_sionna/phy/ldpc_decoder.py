"""The link's LDPC decoder as a Sionna block."""

from typing import Any

from numpy.typing import NDArray
from sionna.phy.fec.ldpc import LDPC5GEncoder

from grs_sionna._arrays import count
from grs_sionna.coding.base_graphs import INFO_COLUMNS
from grs_sionna.coding.ldpc import NUM_ITERATIONS, LDPCCode
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor


class LayeredLDPC5GDecoder(Block):
    """Stands in for Sionna's `LDPC5GDecoder`: layered belief propagation with box-plus and an early stop.

    It runs on the CPU, on one thread and in single precision, eagerly or inside `tf.function` and
    `torch.compile`. It has no gradient and does not run under XLA.

    Args:
        encoder: the Sionna `LDPC5GEncoder` whose code is decoded, with its rate matching and interleaver.
        hard_out: whether to return bits, or posterior LLRs.
        return_infobits: whether to return the `k` information bits, or the `n` coded ones as they were sent.
        num_iter: the most iterations. One does the work of nearly two of Sionna's flooding ones.
        precision: "single", "double", or None for Sionna's `config.precision`.

    Input:
        llr: `log(P1 / P0)`, `[..., n]`.

    Output:
        `[..., k]` or `[..., n]`.
    """

    def __init__(
        self,
        encoder: Any,
        *,
        hard_out: bool = True,
        return_infobits: bool = True,
        num_iter: int = NUM_ITERATIONS,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        if not isinstance(encoder, LDPC5GEncoder):
            raise ValueError(f"encoder must be a Sionna LDPC5GEncoder, got {type(encoder).__name__}")
        base_graph = 1 if encoder.k_ldpc == INFO_COLUMNS[1] * encoder.z else 2
        self.encoder, self._code = encoder, LDPCCode(base_graph, encoder.z, encoder.k, encoder.n)
        self._hard_out, self._return_infobits = hard_out, return_infobits
        self._num_iter = count("num_iter", num_iter)

    def call(self, llr: Tensor) -> Tensor:
        llr = backend.as_real(llr, self.precision)
        if not len(llr.shape) or llr.shape[-1] != self._code.n:
            raise ValueError(f"llr must have shape [..., {self._code.n}], got {list(llr.shape)}")
        like = llr[..., : self._code.k] if self._return_infobits else llr
        return backend.through_numpy(self._decode, [llr], [like])[0]

    def _decode(self, llr: NDArray[Any]) -> list[NDArray[Any]]:
        # The interleaver of TS 38.212, 5.4.2.2, writes one row for each bit of a symbol and reads columns.
        rows, n = self.encoder.num_bits_per_symbol or 1, self._code.n
        blocks = llr.reshape(-1, n // rows, rows).swapaxes(1, 2).reshape(-1, n)
        soft, coded = self._code.decode(blocks, self._num_iter, whole_word=not self._return_infobits)
        if not self._return_infobits:
            soft = coded.reshape(-1, rows, n // rows).swapaxes(1, 2).reshape(-1, n)
        soft = soft.reshape(*llr.shape[:-1], soft.shape[-1])
        return [soft > 0 if self._hard_out else soft]
