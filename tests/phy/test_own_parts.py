"""Labels for training, a caller's demapper, and soft outputs."""

from dataclasses import replace

import numpy as np
import pytest
from sionna.phy.mapping import Demapper, Mapper

from grs_sionna import phy
from grs_sionna.link.receiving import decoding
from grs_sionna.phy import _backend as backend
from tests.phy.common import BOTH, A, gaussian, one_layer, three_layers

SIONNAS = {bits: Demapper("app", "qam", bits) for bits in (2, 4, 6)}


def mixed(**frame):
    """`three_layers` with two constellations on the common layer."""
    loading, h = three_layers(**frame)
    bits = loading.num_bits_per_symbol.copy()
    bits[2, ::3] = 4
    return replace(loading, num_bits_per_symbol=bits), h


def transport():
    return one_layer(4, 200, 24, standard="nr", mcs_table=1, mcs=[12], num_symbols=12), np.ones((1, 24, 1))


def send(loading, h, no, batch_size=6):
    """The grid, the bits, the layers' symbols and labels, and a receiver's inputs."""
    rng, grid = np.random.default_rng(0), phy.resource_grid(loading)
    b = rng.integers(0, 2, (batch_size, loading.num_bits))
    x, c = map(backend.to_numpy, phy.Transmitter(loading, grid, return_coded_bits=True)(b))
    gain = np.einsum("unm,lnm->uln", h, loading.w)[None, :, None, None, :, None]
    y = (gain[:, :, :, 0] * x[:, None]).sum(axis=3)
    return grid, b, x, c, (y + np.sqrt(no) * gaussian(rng, *y.shape), gain, 0.0, no)


@pytest.mark.parametrize("loading", [mixed(num_slots=2)[0], transport()[0]], ids=["free", "nr"])
@pytest.mark.parametrize("pilots", [False, True])
@pytest.mark.slow
def test_sionnas_mapper_turns_the_coded_bits_into_the_symbols_that_are_sent(loading, pilots):
    grid = phy.resource_grid(loading, pilots=pilots)
    b = np.random.default_rng(0).integers(0, 2, (3, loading.num_bits))
    x, c = map(backend.to_numpy, phy.Transmitter(loading, grid, return_coded_bits=True)(b))
    data = x[:, 0][:, :, backend.to_numpy(grid.pilot_pattern.mask)[0, 0, :, 0] == 0]
    assert c.shape == (*data.shape, 4)
    for (g, n), bits in np.ndenumerate(loading.num_bits_per_symbol):
        assert not c[:, g, :, n, bits:].any()
        if bits:
            symbols = Mapper("qam", int(bits))(backend.as_real(c[:, g, :, n, :bits], "single"))
            np.testing.assert_allclose(backend.to_numpy(symbols)[..., 0], data[:, g, :, n], atol=1e-6)


def test_each_item_has_the_coded_bits_of_its_own_loading():
    whole, _ = three_layers()
    parts = {name: getattr(whole, name)[2:] for name in ("layers", "w", "num_bits_per_symbol", "payloads")}
    common = replace(whole, decoding_order={"a": (BOTH,), "b": (BOTH,)}, **parts)
    b = np.random.default_rng(0).integers(0, 2, (2, whole.num_bits))

    def labels(loading, bits):
        return backend.to_numpy(
            phy.Transmitter(loading, phy.resource_grid(loading), return_coded_bits=True)(bits)[1]
        )

    both = labels([whole, common], b)
    np.testing.assert_array_equal(both[0], labels(whole, b[:1])[0])
    np.testing.assert_array_equal(both[1, 2, ..., :2], labels(common, b[1:, : common.num_bits])[0, 0])
    assert not both[1, :2].any()


@pytest.mark.parametrize(
    ("options"), [{"demapper": SIONNAS}, {"demapper": phy.LayerDemapper(4, 1), "equalize": False}]
)
@pytest.mark.parametrize("no", [0.03, 0.9], ids=["cancelled", "softly cancelled"])
@pytest.mark.slow
def test_sionnas_demapper_gives_the_llrs_of_the_built_in_one(options, no, monkeypatch):
    loading, h = mixed(num_slots=2)
    loading = replace(loading, payloads=2 * loading.payloads)
    grid, *_, heard = send(loading, h, no)
    seen, decode = [], decoding.Attempt.decode
    monkeypatch.setattr(decoding.Attempt, "decode", lambda *given: seen.append(given[2]) or decode(*given))
    _, crc_ok = phy.SICReceiver(loading, grid)(*heard)
    ours = np.concatenate(seen, axis=None)
    seen.clear()
    phy.SICReceiver(loading, grid, **options)(*heard)
    theirs = np.concatenate(seen, axis=None)
    assert backend.to_numpy(crc_ok)[..., 2].all() == (no < 0.1)
    assert not np.array_equal(theirs, ours)
    np.testing.assert_allclose(theirs.clip(-20, 20), ours.clip(-20, 20), atol=0.05)


@pytest.mark.parametrize(("sent", "no", "pilots"), [(mixed(), 0.05, False), (transport(), 0.3, True)])
def test_a_link_with_sionnas_demapper_has_our_error_rates(sent, no, pilots):
    loading, h = sent
    ours, theirs, turned = (
        phy.Link(loading, h, phy.resource_grid(loading, pilots=pilots), demapper=one)
        .run(no, 40, rng=np.random.default_rng(0))
        .bler
        for one in (None, SIONNAS, {4: lambda y, no: -SIONNAS[4](y, no)})
    )
    assert 0.05 < ours < 0.7
    assert theirs == pytest.approx(ours, abs=0.03)
    assert turned > ours + 0.2


def test_a_layers_demapper_gets_what_cancellation_has_left():
    loading, h = three_layers()
    grid, b, x, c, heard = send(loading, h, 1e-8, batch_size=1)
    calls = []

    def genie(*inputs):
        calls.append([backend.to_numpy(one) for one in inputs])
        return 10.0 * c[:, 0, :, 2:] - 5

    b_hat, _ = phy.SICReceiver(loading, grid, demapper={("a",): genie}, equalize=False)(*heard)
    [(y, gain, no, bits)] = calls
    np.testing.assert_allclose(y, 0.3 * x[:, 0, 0, :, 2:], atol=1e-3)
    np.testing.assert_allclose(gain, np.broadcast_to([0.3, 0, 0], (1, 14, 10, 3)), atol=1e-6)
    np.testing.assert_allclose(no, np.full((1, 14, 10), 1e-8))
    assert (bits == [4, 2, 0]).all()
    np.testing.assert_array_equal(backend.to_numpy(b_hat)[0], b * loading.wanted)


def test_a_layer_that_does_not_arrive_gives_a_demapper_finite_inputs():
    loading = one_layer(2, 60)
    report = phy.Link(loading, (np.arange(12) > 1).reshape(1, 12, 1) * 1.0, demapper=SIONNAS[2]).run(0.1)
    assert report.bler == 0


@pytest.mark.parametrize("receiver", [phy.SICReceiver, phy.JointReceiver])
def test_soft_outputs_have_the_signs_of_the_bits_and_are_smaller_where_those_are_wrong(receiver):
    loading, h = three_layers()
    grid, b, *_, heard = send(loading, h, 0.08)
    hard, soft = (backend.to_numpy(receiver(loading, grid, hard_out=one)(*heard)[0]) for one in (True, False))
    assert not soft[:, ~loading.wanted].any()
    np.testing.assert_array_equal((soft >= 0) * loading.wanted, hard)
    wrong, sizes = (hard != b[:, None])[:, loading.wanted], np.abs(soft[:, loading.wanted])
    assert wrong.sum() > 50
    assert np.median(sizes[wrong]) < np.median(sizes[~wrong]) / 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"demapper": SIONNAS[2]}, r"layer \(a\) must give 4 LLRs for each symbol.* pass a dict"),
        ({"demapper": {A: lambda y, no: np.full((*y.shape, 4), np.nan)}}, "without NaN"),
        ({"demapper": {("c",): SIONNAS[2]}}, r"a layer that is sent: \(a\), \(b\), \(a,b\)"),
        ({"demapper": {3: SIONNAS[2]}}, "2, 4, 6, 8 or 10 bits"),
        ({"demapper": "app"}, "a block, a function or a dict"),
        ({"demapper": Demapper}, "a block, a function or a dict"),
        ({"demapper": phy.LayerDemapper(4)}, "needs equalize=False"),
        ({"demapper": SIONNAS, "receiver": "joint"}, 'needs receiver="sic"'),
    ],
)
def test_a_demapper_that_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        phy.Link(*three_layers(), **options).run(0.01)


def test_sionnas_version_is_found_without_its_attribute(monkeypatch):
    expected = [int(part) for part in backend.sionna.__version__.split(".")[:2]]
    monkeypatch.delattr(backend.sionna, "__version__")
    assert backend.sionna_version() == expected

    def only_without_ray_tracer(name):
        if name != "sionna-no-rt":
            raise backend.metadata.PackageNotFoundError(name)
        return "2.10.0rc1"

    monkeypatch.setattr(backend.metadata, "version", only_without_ray_tracer)
    assert backend.sionna_version() == [2, 10]
