import pytest

from grs_sionna.study.errors import InputError
from grs_sionna.study.scenario import toml_text
from grs_sionna.study.scenario.reader import load_study, parse_value
from tests.study.samples import SCENARIO, write

PAST_A_LIMIT = {
    "a key may have at most 16 dotted parts": "a." * 30_000 + "a = 1",
    "16 dotted parts": "[" + '"a" . ' * 16 + "a]",
    "nested at most 16 deep": "a = " + "[{a = " * 9,
    "at most 10,000 keys": "".join(f"k{number} = 1\n" for number in range(20_000)),
    "10,000 keys": "[[curves]]\n" * 20_000,
    "at most 100,000 entries": "a = [" + "1," * 100_001 + "]",
    "at most 100 digits": "seed = 0x" + "f" * 5000,
}


@pytest.mark.parametrize("message", PAST_A_LIMIT)
@pytest.mark.slow
def test_a_limit_is_checked_before_parsing(tmp_path, monkeypatch, message):
    monkeypatch.setattr(toml_text, "tomllib", None)
    with pytest.raises(InputError, match=rf"s.toml:\d+: .*{message}"):
        load_study(write(tmp_path, "# first\n" + PAST_A_LIMIT[message]))


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_strings_and_comments_count_for_no_limit(tmp_path, quote):
    title = "[." * 20 + "9" * 120
    text = f"title = {quote}{title}{quote}  # it's {title}\n{SCENARIO}"
    assert load_study(write(tmp_path, text)).title == title


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('title = "' + '\\"' * 20_000, ":1: not valid TOML"),
        ("".join(f"k{number} = 1\n" for number in range(5000)), ":1: k0: unknown key"),
        ('sweep."' + "a." * 30_000 + '" = [1]', "unknown key"),
        ('title = """\n' + "a." * 30_000 + 'a = 1\n"""', ":1: title: must be one line"),
    ],
    ids=["unclosed string", "unknown keys", "quoted key", "key in a string"],
)
def test_a_long_fault_gets_a_short_answer(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as caught:
        load_study(write(tmp_path, f"{text}\n{SCENARIO}"))
    assert len(str(caught.value)) < 4000


def test_overrides_have_the_same_limits(scenario):
    with pytest.raises(InputError, match="nested at most 16 deep"):
        parse_value("[" * 5000)
    endless = []
    endless.append(endless)
    for overrides, message in [
        ({"seed": 16**5000}, "seed: .* 100 digits"),
        ({"schemes": endless}, "schemes: .* 16 deep"),
        ({"a." * 30_000: 1}, "unknown key"),
        ({"sweep.seed": range(10_000), "requests.1": range(50_000)}, "10,000 points .* limit of 2,000,000"),
    ]:
        with pytest.raises(InputError, match=message):
            load_study(scenario, overrides)


@pytest.mark.parametrize(
    ("term", "named"),
    [
        ("sdma", "'noma'"),
        ("MU-LP", "'noma'"),
        ("RSMA", "'1l-rs'"),
        ("dpc", "'bound'"),
        ("rzf", "solver = 'rzf'"),
    ],
)
def test_a_term_of_the_field_is_translated(scenario, term, named):
    for overrides in ({"schemes": [term]}, {"curves": [{"scheme": term}]}):
        with pytest.raises(InputError, match=named) as caught:
            load_study(scenario, overrides)
        assert "ofdma" not in str(caught.value).rpartition("cannot be")[2]


def test_a_key_that_takes_only_lists_needs_no_brackets(scenario):
    typed = {"schemes": "grs,1l-rs", "title": "a,b", "sweep.system.snr_db": "0,10"}
    study = load_study(scenario, {key: parse_value(text) for key, text in typed.items()})
    assert (study.first.schemes, study.title) == (("grs", "1l-rs"), "a,b")
    assert [point.scenario.system.snr_db for point in study.points] == [0, 10]
    with pytest.raises(InputError, match="gain_db"):  # It may be a decimal comma.
        load_study(scenario, {"channel.gain_db": parse_value("1,5")})
