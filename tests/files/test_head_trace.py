"""Head traces as people save them give the directions that were written, or an error that says why not."""

from collections import Counter

import numpy as np
import pytest

from grs_sionna.files import head_trace, trace_table
from grs_sionna.files.head_trace import HeadTrace, open_trace

HEADER = "viewer,time,yaw,pitch\n"
PLAIN = HEADER + "a,0,10.5,-5\nb,0,-170,20.25\na,61.5,30,0\nb,61.5,200,-90\n"
MOMENTS = {frozenset({(10.5, -5), (-170, 20.25)}), frozenset({(30, 0), (200, -90)})}
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def written(content, *angles):
        (tmp_path / "heads.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return HeadTrace(tmp_path / "heads.csv", *angles)

    return written


def draws(trace, num_users, count=40):
    return [trace.draw(num_users, np.random.default_rng(seed)) for seed in range(count)]


SAVED = {
    "semicolons and decimal commas": GERMAN,
    "tabs": GERMAN.replace(";", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "aligned": "  " + PLAIN.replace(",", " \t  "),
    "quoted decimal commas": "".join(f'"{line}"\n'.replace(";", '","') for line in GERMAN.split()),
    "title": "sep=,\nThe viewer, time, and head angles\n\n" + PLAIN,
    "numpy": "# " + PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.replace("\na", "\né").replace("\nb", "\nü").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r"),
    "joined files": PLAIN.replace("\na,61", f"\n,,,\n# Part 2\n{HEADER}a,61") + "\n",
    "clock": PLAIN.replace("61.5", "1:01.5"),
    "typeset": PLAIN.replace("-5", "\u22125°"),
    "numbered viewers": PLAIN.replace("\na", "\n#1").replace("\nb", "\n#2"),
    "other columns and order": (
        "Pitch (°),roll,UserID,YAW_deg,Time [ms],note\n"
        '-90,1,B,200,61500\n0,2,A ,30,61500,"x, y"\n20.25,3,b,-170,0,\n-5,4,a,10.5,0,,\n'
    ),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_every_way_to_save_a_trace_gives_the_same_draws(read, content):
    trace = read(content)
    assert set(map(frozenset, draws(trace, 2))) == MOMENTS
    assert draws(trace, 2) == draws(read(PLAIN), 2)
    assert trace.cautions == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has none for viewer, time, yaw, pitch"),
        (PLAIN.replace("yaw", "roll"), "has none for yaw$"),
        (HEADER, "no row"),
        ("viewer,time,yaw,pitch,Yaw\n", "line 1: the yaw is in 'yaw' and 'Yaw'"),
        (PLAIN.replace("10.5", "10,5"), "line 2: .* decimal commas need quotes"),
        (PLAIN + "a,62,3", "line 6: the header has 4 cells"),
        ("viewer time yaw pitch roll\na 0 10 20\n", "line 2: the header has 5 cells"),
        (PLAIN + ",62,3,4", "line 6: the viewer is missing"),
        (PLAIN + "a,62,left,4", "line 6: the yaw must be a number.*'left'"),
        (PLAIN + "a,2024-01-02,3,4", "line 6: the time must be a position in the video"),
        (GERMAN + "a;1.000;3;4", "both '1.000' in line 6 and '10,5' in line 2"),
        (HEADER + 'a,900,10,20\na,"1,000",10,20', "'1,000' in line 3, whose comma may mark"),
        (PLAIN + "a,62,3,350", "line 6: the pitch must be from -90 to 90 degrees"),
        (PLAIN.replace("yaw", "yaw [rad]"), 'set trace_angles = "radians"'),
        (b"PK\x03\x04", "workbook"),
        (PLAIN.encode("utf-16")[:-1], "not a text file"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_radians_are_converted_and_a_wrong_unit_is_noticed(read):
    radians = HEADER + f"a,0,{np.pi / 4},1.571\n"
    assert draws(read(radians, "radians"), 1, 1) == [[(pytest.approx(45), 90)]]
    assert read(radians, "radians").cautions == []
    assert "look like radians" in read(radians).cautions[0]
    assert "look like degrees" in read(HEADER + "a,0,100,0\n", "radians").cautions[0]
    with pytest.raises(ValueError, match='set trace_angles = "degrees"'):
        read(PLAIN, "radians")


def test_rows_without_a_value_or_with_a_second_one_are_left_out_aloud(read):
    trace = read(HEADER + "a,0,11,0\na,1,,\na,2,NaN,0\na,0,12,0\n")
    assert {one[0] for one in draws(trace, 1)} == {(12, 0)}
    assert [caution.split("left out: ")[1] for caution in trace.cautions] == [
        "2, first in line 3",
        "1, first in line 2",
    ]


def test_a_row_of_totals_is_no_viewer(read):
    trace = read(PLAIN + "Total,123,70.5,-74.75\n")
    assert (trace.num_viewers, trace.cautions[0][-15:]) == (2, "first in line 6")


def test_ragged_times_give_each_moment_with_enough_viewers_equally_often(read):
    # The yaw is the time of the sample, and the pitch names the viewer.
    times = {10: [0, 2, 4, 6], 20: [1, 3, 5], 30: [4.5, 9]}
    trace = read(HEADER + "".join(f"{v},{t},{t},{v}\n" for v, own in times.items() for t in own))
    expected = Counter()
    for moment in sorted({t for own in times.values() for t in own}):
        seen = [
            (max(t for t in own if t <= moment), v) for v, own in times.items() if own[0] <= moment <= own[-1]
        ]
        for pair in [(one, other) for one in seen for other in seen if one != other]:
            expected[pair] += 1 / (len(seen) * (len(seen) - 1))
    found = Counter(map(tuple, draws(trace, 2, 4000)))
    shares = {pair: weight / expected.total() for pair, weight in expected.items()}
    assert {pair: count / 4000 for pair, count in found.items()} == pytest.approx(shares, abs=0.015)
    assert trace.most_at_once == 3


def test_fewer_users_are_the_first_of_more(read):
    trace = read(HEADER + "".join(f"{v},{t},{10 * t},{v}\n" for v in range(6) for t in range(9)))
    assert draws(trace, 2) == [one[:2] for one in draws(trace, 5)]


def test_a_file_past_a_limit_is_refused_before_it_is_parsed(read, tmp_path):
    with pytest.raises(ValueError, match="limit of 10,000,000 lines"):
        read(b"\n" * (trace_table.MAX_LINES + 1))
    with (tmp_path / "heads.csv").open("wb") as file:
        file.truncate(trace_table.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        HeadTrace(tmp_path / "heads.csv")


def test_a_file_is_read_again_only_once_it_has_changed(tmp_path, monkeypatch):
    path, reads = tmp_path / "heads.csv", []
    monkeypatch.setattr(head_trace, "read_rows", lambda one: reads.append(one) or trace_table.read_rows(one))
    path.write_text(PLAIN)
    assert [open_trace(path, "degrees").num_viewers for _ in range(3)] == [2, 2, 2]
    path.write_text(PLAIN + "c,0,0,0\nc,1,0,0\n")
    assert (open_trace(path, "degrees").num_viewers, len(reads)) == (3, 2)
