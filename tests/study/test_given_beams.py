"""Curves of the user's own beams, from functions and from files."""

import hashlib
import json
from functools import partial

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import savemat

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.plotting.styles import curve_styles
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import SCENARIO, table, write

pytestmark = pytest.mark.slow

UNICAST = """\
seed = 2
slots = 3
keep = ["channels", "slots", "designs"]

[requests]
a = [1]
b = [2]

[system]
antennas = 3
subcarriers = 4
power_w = 8
noise_w = 0.1

[channel]
model = "iid"
"""
quick = pytest.mark.usefixtures("no_plots")


@pytest.fixture
def unicast(tmp_path):
    return write(tmp_path, UNICAST)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def matched(h, power):
    return h.conj() * np.sqrt(power) / np.linalg.norm(h)


def with_common(h, power):
    return matched(np.concatenate([h, h.sum(axis=0, keepdims=True)]), power)


def private_rates(h, w, no):
    """Shannon's formula, with the other users' beams as noise."""
    heard = np.abs(np.einsum("knm,lnm->kln", h, w)) ** 2
    own = np.einsum("kkn->kn", heard)
    return np.log2(1 + own / (no + heard.sum(axis=1) - own)).mean(axis=1)


def kept(out, point=0, slots=3):
    return np.concatenate([np.load(out / f"channels/point-{point}/slot-{slot}.npy") for slot in range(slots)])


@quick
@pytest.mark.parametrize(
    ("objective", "value"),
    [("weighted-sum", np.sum), ("max-min", np.min), ("proportional-fair", lambda r: np.sqrt(np.prod(r)))],
)
def test_a_function_gets_shannons_rates_at_each_point(unicast, out, objective, value):
    overrides = {"schemes": ["grs"], "sweep.system.power_w": [2, 8], "optimizer.objective": objective}
    rows = grs.run_study(unicast, out, overrides=overrides, beams={"mine": matched})
    for point, power in enumerate([2, 8]):
        ours, mine = rows[2 * point : 2 * point + 2]
        expected = np.mean([value(private_rates(h, matched(h, power), 0.1)) for h in kept(out, point)])
        assert (mine["scheme"], mine["curve"], mine["failed"]) == ("given", "mine", 0)
        assert mine["objective"] == pytest.approx(expected, rel=1e-4)
        assert mine["objective"] < ours["objective"]


@quick
def test_a_function_gets_the_keywords_that_it_names(unicast, out):
    seen = []

    def function(h, *, demand, no, other=5):
        seen.append((h.shape, demand.users, no, other))
        return matched(h, 1)

    grs.run_study(unicast, out, beams={"mine": function})
    assert set(seen) == {((2, 4, 3), ("a", "b"), 0.1, 5)}
    grs.run_study(unicast, out, beams={"mine": partial(function, no=7)})
    assert seen[-1][1:] == (("a", "b"), 7, 5)


@quick
def test_a_function_sees_the_estimate_that_the_optimiser_sees(unicast, out, calls):
    seen = []
    overrides = {"schemes": ["noma"], "optimizer": {"error_variance": 0.2, "solver": "rzf"}}
    _, row = grs.run_study(
        unicast, out, overrides=overrides, beams={"mine": lambda h: seen.append(h) or matched(h, 8)}
    )
    np.testing.assert_array_equal(seen[-3:], [call["h"] for call in calls])
    assert not np.allclose(seen[-3:], kept(out), atol=0.1)
    errors = np.random.default_rng(0).standard_normal((300, 2, 4, 3, 2)) @ [1, 1j] * np.sqrt(0.1)
    rates = [private_rates(h + error, matched(h, 8), 0.1).sum() for h in seen[-3:] for error in errors]
    assert row["objective"] == pytest.approx(np.mean(rates), rel=0.02)


@quick
def test_a_function_may_write_to_its_argument_and_use_one_array_again(unicast, out):
    buffer = np.zeros((2, 4, 3), complex)

    def careless(h, power):
        buffer[:] = matched(h, power)
        h[:] = 0
        return buffer

    one, other = grs.run_study(unicast, out, beams={"careless": careless, "careful": matched})
    assert one["objective"] == other["objective"] > 1


@quick
def test_layers_and_settings_are_given_in_a_pair_or_in_the_file(tmp_path, out):
    entry = '[[curves]]\nscheme = "given"\nlabel = "file"\nlayers = [["b"], ["a"]]\nobjective = "max-min"\n'
    path = write(tmp_path, UNICAST + entry)

    def swapped(h, power):
        return matched(h, power)[::-1]

    beams = {"pair": (swapped, [frozenset("b"), ("a",)]), "file": swapped}
    in_file, pair = grs.run_study(path, out, beams=beams)
    rates = np.array([private_rates(h, matched(h, 8), 0.1) for h in kept(out)])
    assert pair["objective"] == pytest.approx(rates.sum(axis=1).mean())
    assert in_file["objective"] == pytest.approx(rates.min(axis=1).mean())
    result = CliRunner().invoke(main, ["run", str(path), "--out", str(tmp_path / "other")])
    assert (result.exit_code, "'file' has no beams" in result.output) == (2, True)


@quick
def test_beams_that_miss_the_minimum_rates_are_an_outage(unicast, out):
    beams = {"mine": matched, "dark": lambda h: 0 * h}
    mine, dark = grs.run_study(unicast, out, overrides={"min_rates.a": 0.1}, beams=beams)
    assert (mine["outage"], dark["outage"], dark["failed"]) == (0, 1, 0)


@quick
def test_a_damaged_channel_fails_only_its_slot(unicast, tmp_path, out):
    h = np.random.default_rng(0).standard_normal((3, 2, 4, 3)) + 0j
    h[0, 0, 0, 0] = np.nan
    np.save(tmp_path / "h.npy", h)
    overrides = {"channel": {"model": "file", "path": "h.npy"}}
    [row] = grs.run_study(unicast, out, overrides=overrides, beams={"mine": matched})
    assert (row["slots"], row["failed"]) == (2, 1)
    with pytest.raises(ValueError, match="other beams"):
        grs.run_study(unicast, out, overrides=overrides, beams={"mine": lambda h: matched(h, 1)})


@pytest.mark.parametrize(
    ("beams", "message"),
    [
        ({"mine": lambda h: matched(h, 8.01)}, r"'mine', slot 0: .*power 8.01, over the limit of 8 "),
        ({"mine": lambda h: matched(h, 8).swapaxes(1, 2)}, r"'mine'.*\[any, 4, 3\], got \[2, 3, 4\]"),
        ({"mine": lambda h: h[0]}, r"'mine'.*\[layers, subcarriers, antennas\]"),
        ({"mine": lambda h: None}, r"'mine'.*\[layers, subcarriers, antennas\]"),
        ({"mine": lambda h: h * np.nan}, "'mine'.*finite"),
        ({"mine": lambda h: matched(h[:1], 8)}, "'mine'.*say who decodes each"),
        ({"mine": (matched, [["a"]])}, "'mine'.*2 beams, but layers names 1"),
        ({"mine": (matched, [["a"], ["c"]])}, "there is no user 'c'"),
        ({"mine": np.zeros((2, 4, 3))}, "maps 'mine' to ndarray"),
        ({"grs": matched}, "'grs' appears twice"),
        (matched, "must map names to functions"),
    ],
)
def test_beams_that_do_not_fit_are_refused_before_a_folder_is_made(unicast, out, beams, message):
    with pytest.raises(ValueError, match=message):
        grs.run_study(unicast, out, overrides={"schemes": ["grs"]}, beams=beams)
    assert not out.exists()


def test_a_later_slot_over_the_limit_stops_the_study(unicast, out):
    powers = iter([8, 8, 8, 9])
    with pytest.raises(ValueError, match=r"'mine', slot 2: .*over the limit"):
        grs.run_study(unicast, out, beams={"mine": lambda h: matched(h, next(powers))})


def test_a_functions_own_error_is_raised_with_the_curves_name(unicast, out):
    with pytest.raises(ZeroDivisionError) as caught:
        grs.run_study(unicast, out, beams={"mine": lambda h: 1 / 0})
    assert "'mine'" in caught.value.__notes__[0]


def test_statistical_knowledge_does_not_hand_a_function_the_channel(unicast, out):
    with pytest.raises(ValueError, match=r"optimizer\.csi: the beams of 'mine'"):
        grs.run_study(unicast, out, overrides={"optimizer.csi": "statistical"}, beams={"mine": matched})


@quick
def test_a_study_goes_on_only_with_the_same_function(unicast, out):
    def run(function, slots, **options):
        overrides = {"slots": slots, "sweep.system.power_w": [2, 8]}
        return grs.run_study(unicast, out, overrides=overrides, beams={"mine": function}, **options)

    run(matched, 2)
    rounded = run(lambda h, power: matched(h, power).astype(np.complex64), 3)
    assert [row["slots"] for row in rounded] == [3, 3]
    others = [
        lambda h, power: matched(h, power)[::-1],
        lambda h, power: matched(h + 0.001, power),
    ]
    for other in others:
        with pytest.raises(ValueError, match=r"function of 'mine' now gives other beams.*renew"):
            run(other, 4)
    weak = run(lambda h: matched(h, 2), 3)  # The same at the first point, whose results are reused.
    assert weak[0] == rounded[0]
    assert weak[1]["objective"] < rounded[1]["objective"]
    assert run(others[0], 3, renew=True)[0]["objective"] < rounded[0]["objective"]


def test_a_folder_plots_without_its_functions(unicast, out):
    grs.run_study(unicast, out, beams={"my network": matched})
    assert CliRunner().invoke(main, ["plot", str(out), "--format", "svg"]).exit_code == 0
    assert "my network" in (out / "objective.svg").read_text(encoding="utf-8")


def test_given_curves_have_colours_of_their_own():
    schemes = ["grs", "1l-rs", "noma", "noma-sic", "ofdma", "bound", *["given"] * 4]
    assert len({style["color"] for style in curve_styles(schemes)}) == len(schemes)


@quick
def test_a_closure_gives_the_same_on_two_jobs_and_leaves_the_other_curves_alone(scenario, tmp_path):
    gains = np.array([1.0, 0.5])[:, None, None]
    beams, overrides = {"mine": lambda h, power: with_common(gains * h, power)}, {"slots": 12}
    one, two = (
        grs.run_study(scenario, tmp_path / str(jobs), overrides=overrides, beams=beams, jobs=jobs)
        for jobs in (1, 2)
    )
    assert one == two
    assert (one[2]["slots"], one[2]["failed"]) == (12, 0)
    assert one[:2] == grs.run_study(scenario, tmp_path / "plain", overrides=overrides)


@quick
@pytest.mark.parametrize("optimizer", [{}, {"error_variance": 0.05, "objective": "max-min"}])
def test_given_beams_carry_bits_over_the_link(unicast, out, optimizer):
    overrides = {"link": True, "system.subcarriers": 48, "system.power_w": 48, "optimizer": optimizer}
    beams = {"mine": with_common, "dark": lambda h: 0 * h}
    mine, dark = grs.run_study(unicast, out, overrides=overrides, beams=beams)
    assert 0.55 * mine["objective"] < mine["goodput"] < mine["objective"]
    assert (mine["failed"], dark["failed"], dark["goodput"]) == (0, 0, 0)


@quick
def test_a_function_may_return_a_tensor_of_sionnas_framework(unicast, out):
    try:
        import tensorflow as tf

        class Network(tf.keras.Model):
            def call(self, h, power):
                return tf.math.conj(h) * power**0.5 / tf.norm(h)
    except ImportError:
        import torch

        class Network(torch.nn.Module):
            def forward(self, h, power):
                return torch.tensor(matched(h, power).conj(), requires_grad=True).conj()

    tensor, array = grs.run_study(unicast, out, beams={"tensor": Network(), "array": matched})
    assert tensor["objective"] == pytest.approx(array["objective"], rel=1e-5)


def save(path, w):
    """`w` in the format of the path's ending, and the keys that read it back."""
    if path.suffix == ".npy":
        np.save(path, w)
        return {}
    if path.suffix == ".npz":
        np.savez(path, w=w.conj(), other=w)
        return {"variable": "w", "conjugate": True}
    if path.suffix == ".mat":
        savemat(path, {"W": w.T})
        return {"axes": ["antennas", "subcarriers", "layers", "slots"]}
    with h5py.File(path, "w") as file:
        file["run/w"] = w
    return {"variable": "run/w"}


def file_curve(beams, **settings):
    return {"curves": [{"label": "file", "beams": beams, **settings}]}


@quick
@pytest.mark.parametrize("name", ["w.npy", "w.npz", "w.mat", "w.h5"])
def test_the_designs_of_a_study_give_its_rates_again_from_a_file(scenario, tmp_path, out, name):
    grs.run_study(scenario, tmp_path / "first", overrides={"schemes": ["grs"], "keep": ["designs", "slots"]})
    designs = [grs.load_design(tmp_path / f"first/designs/point-0/curve-0/slot-{s}.npz") for s in range(3)]
    keys = save(tmp_path / name, np.stack([design.w for design in designs]))
    grs.run_study(scenario, out, overrides=file_curve({"path": name, **keys}) | {"keep": ["slots"]})
    again = [float(row["objective"]) for row in table(out / "slots.csv") if row["curve"] == "file"]
    assert again == pytest.approx([design.objective for design in designs], rel=1e-5)
    digest = hashlib.sha256((tmp_path / name).read_bytes()).hexdigest()
    assert json.loads((out / "study.json").read_text())["stored"][0]["series"][2]["beams_sha256"] == digest


@quick
def test_a_sweep_takes_a_file_for_each_point_or_scales_one(unicast, tmp_path, out):
    sweep = {"sweep.system.power_w": [2, 8]}
    expected = grs.run_study(unicast, tmp_path / "first", overrides=sweep, beams={"file": matched})
    for point, power in enumerate([2, 8]):
        np.save(tmp_path / f"w-{point}.npy", [matched(h, power) for h in kept(tmp_path / "first", point)])
    np.save(tmp_path / "any.npy", 100 * kept(tmp_path / "first").conj())
    for beams in ("w-{point}.npy", {"path": "any.npy", "scale": "full-power"}):
        rows = grs.run_study(unicast, out, overrides=sweep | file_curve(beams), renew=True)
        assert [row["objective"] for row in rows] == pytest.approx([row["objective"] for row in expected])


@quick
def test_a_file_of_beams_may_move_but_not_change(unicast, tmp_path, out):
    w = np.full((4, 2, 4, 3), 0.5)
    np.save(tmp_path / "w.npy", w)
    grs.run_study(unicast, out, overrides=file_curve("w.npy"))
    (tmp_path / "w.npy").rename(tmp_path / "moved.npy")
    assert grs.run_study(unicast, out, overrides=file_curve("moved.npy") | {"slots": 4})[0]["slots"] == 4
    np.save(tmp_path / "moved.npy", w / 2)
    with pytest.raises(ValueError, match="file of beams of 'file' has changed"):
        grs.run_study(unicast, out, overrides=file_curve("moved.npy"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (file_curve("none.npy"), r"curves\[1\]\.beams: file: .*none\.npy cannot be read"),
        (file_curve("w.npy") | {"slots": 4}, "has NaN or infinity in slot 3"),
        (file_curve("w.npy") | {"slots": 5}, "beams for 4 slots, but slots is 5"),
        (file_curve("w.npy") | {"system.antennas": 2}, r"\[any, 4, 2\], got \[2, 4, 3\]"),
        (file_curve("w.npy") | {"sweep.system.power_w": [8, 5]}, r"(?s)power 6, over .* 5;.*power_w = 5"),
        (file_curve("w.npy") | {"sweep.seed": [1, 2]}, "each point needs its own beams"),
        (file_curve("w.npy") | {"optimizer.error_variance": 0.1}, "set error_variance = 0"),
        (file_curve("w.npy", layers=[["a"]]), "2 beams, but layers names 1"),
        (file_curve("w.npy", scheme="grs"), "scheme: cannot go with beams"),
        (file_curve("w.npy", solver="zf"), "solver: means nothing to given beams"),
        (file_curve({"path": "w.npy", "axes": ["slots", "slots"]}), "axes: names an axis twice"),
        (file_curve({"path": "w.npy", "scal": "none"}), "did you mean scale"),
        (file_curve(3), "beams: should be a table"),
        ({"curves": [{"beams": "w.npy"}]}, "label: is missing"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_on_loading(unicast, tmp_path, overrides, message):
    w = np.full((4, 2, 4, 3), 0.5)
    w[3, 1, 1, 1] = np.inf
    np.save(tmp_path / "w.npy", w)
    with pytest.raises(ValueError, match=message):
        load_study(unicast, overrides)


def test_check_shows_a_files_layers_and_the_line_of_its_fault(tmp_path):
    path = write(tmp_path, SCENARIO + '[[curves]]\nlabel = "mine"\nbeams = "w.npy"\n')
    np.save(tmp_path / "w.npy", np.full((3, 3, 4, 2), 0.1))
    shown = CliRunner().invoke(main, ["check", str(path)]).output
    assert "mine {1} {2} {1,2} 3" in " ".join(shown.split())
    np.save(tmp_path / "w.npy", np.ones((3, 3, 4, 2), complex))
    result = CliRunner().invoke(main, ["check", str(path)])
    assert result.exit_code == 2
    assert f"s.toml:{len(SCENARIO.splitlines()) + 3}: curves[1].beams: mine: slot 0" in result.output


@quick
@pytest.mark.parametrize("link", [{}, {"standard": "nr", "pilots": True}])
def test_the_link_does_not_mend_poor_beams(unicast, out, link):
    """A matched filter drowns the weak user. Leaving that user out would double the other's rate."""

    def matched(h, power):
        return h.conj() * np.sqrt(power) / np.linalg.norm(h)

    channel = {"model": "iid", "gain_db": [0, -15], "delay_spread_s": 0}
    overrides = {"link": link, "channel": channel, "system.subcarriers": 12, "system.noise_w": 1e-4}
    overrides |= {"slots": 6, "keep": ["slots"], "optimizer.bundle": 12}
    [row] = grs.run_study(unicast, out, overrides=overrides, beams={"matched": matched})
    assert row["goodput"] > 0.5 * row["objective"]
    assert all(float(slot["goodput"]) < float(slot["objective"]) for slot in table(out / "slots.csv"))


@quick
def test_a_folder_that_numbers_its_points_otherwise_than_the_files_says_so(unicast, out, tmp_path, caplog):
    for point in range(2):
        np.save(tmp_path / f"w{point}.npy", np.full((3, 2, 4, 3), 0.1 + 0.1j * point))
    curves = {"curves": [{"label": "mine", "beams": str(tmp_path / "w{point}.npy")}], "schemes": ["noma"]}
    grs.run_study(unicast, out, overrides=curves | {"sweep.seed": [2, 3]})
    assert not caplog.text
    grs.run_study(unicast, out, overrides=curves | {"sweep.seed": [3, 2]})
    assert "kept.json" in caplog.text
