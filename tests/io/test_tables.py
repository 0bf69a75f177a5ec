import os

import numpy as np
import pytest

from recon.errors import ReconError
from recon.evaluation.ratings import paired_ratings, read_ratings
from recon.gating.result import Gating
from recon.io.scan.raw import RawScan
from recon.io.tables import read_respiration, read_table, read_triggers, write_triggers
from recon.workflows.run.writing import write_readouts


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


@pytest.mark.parametrize(("time_s", "second"), [(np.array([0, 0.002847]), "0.002847"), (None, "0.000000")])
def test_readouts(path, time_s, second):
    scan = RawScan(np.zeros((2, 1, 1)), None, None, np.array([16, 70_001]), np.zeros(2, bool), time_s)
    write_readouts(path, scan, Gating("self", np.array([-1, 3]), np.array([-1, 2]), (4, 3)))
    header = "acquisition,time_s,cardiac_bin,respiratory_bin"
    assert path.read_text() == f"{header}\n16,0.000000,-1,-1\n70001,{second},3,2\n"


@pytest.mark.parametrize("times", [[], [0.5], [-0.25, 0.612345, 1.5]])
def test_triggers_come_back(path, times):
    write_triggers(path, np.array(times))
    assert read_triggers(path).tolist() == times


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "time_s\r\n0,5\r\n1,25\r\n2\r\n",
        "Déclencheurs, patient 3;;\n\nbeat;Time (s);note\n1;0,5;a, b\n2; 1,25 ;\n;;\n3;2,0;\n",
        'sep=,\nbeat,"time_s"\n1,"0,5"\n2,"1,25"\n3,2',
        "time_s,\r0.5,\r1.25,\r2e0,\r",
        "trigger\ttime_ms\n1\t500\n2\t1250\n3\t2000\n",
        "0.5\n1.25\n2\n",
        "beat,time\n,[s]\n1,0.5\n2,1.25\n3,2\n",
        "R peaks\n0,5\n1,25\n# a remark\n2\n",
        "time_s\n0.5\ntime_s\n1.25\n2\n",
        "```csv\ntime_s\n0.5\n1.25\n2\n```\n",
        "time_s\n0.5 s\n1.25s\n2 sec\n",
        "beat,time\n-,ms\n1,500\n2,1250\n3,2000\nTotal,3750\n",
        "R peaks (ms)\n500\n1250\n2000\n",
        "0.5,\n1.25,\n2,\n,\n",
        'beat,"Time\n(s)",\n1,0.5,\n# a remark,,\n2,1.25,\n3,2,\n\x1a',
    ],
)
def test_triggers_as_spreadsheets_save_them(path, text, encoding):
    path.write_bytes(text.encode(encoding))
    assert read_triggers(path).tolist() == [0.5, 1.25, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s\n0.5\nlate\n", "line 3.*'late'"),
        ("time_s\n0.5\nnan\n", "line 3"),
        ("time_s\n0.5\n#DIV/0!\n2\n", "line 3"),
        ("time_s\n999.5\n1,000\n", "line 3.*decimal mark"),
        ("time_s\n1.5\n0.5\n", "line 3.*not later"),
        ("time_s\n500\n1300\n2100\n", "seconds"),
        ("beat,time_s\n1,0,5\n", "line 2: 3 cells"),
        ("beat,ms\n1,500\n2,900\n", "no column named time_s"),
        ("1;0,5\n2;1,3\n", "no column named time_s"),
        ("time_s,time_s\n1,2\n", "several columns"),
        ("time_s\n500 ms\n1300 ms\n", "both in s and in ms"),
        ('time_ms\n250\n"1,125"\n"2,000"\n', "line 3.*separate thousands"),
        pytest.param("time_s\n" + "1" * 100_000 + "x\n", "line 2.*not a plain number", id="long cell"),
        pytest.param(
            ("a" * 999 + "\n") * 66 + "beat,time_s\n1,0.5\n", "no column named time_s", id="late header"
        ),
        pytest.param("time_s" + ",a" * 9_999 + "\n1" * 1_001, "limit is 10,000,000 cells", id="many cells"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_doubtful_triggers_are_refused(path, text, message):
    path.write_text(text)
    with pytest.raises(ReconError, match=message):
        read_triggers(path)


def test_a_table_keeps_its_text(path):
    path.write_text('Ratings\nCase;Reader;Score;Comment\n#1;Zoë;3,5;"a;\n""b"""\n007;=A1;\n', "utf-8")
    table = read_table(path, ["reader", "score"])
    assert (table.text("case"), table.text("Reader")) == (["#1", "007"], ["Zoë", "=A1"])
    assert table.text("comment") == ['a;\n"b"', ""]
    np.testing.assert_array_equal(table.numbers("score", allow_blank=True), [3.5, np.nan])
    with pytest.raises(ReconError, match="no header line"):
        read_table(path, ["reader", "grade"])


def test_ratings_in_other_spellings_of_the_same_words(path):
    wide = "".join(chr(ord(letter) + 0xFEE0) for letter in "vpal")
    rows = f",,,-\nZoe\u0308,{wide},SAX,3\nZo\xeb,\x1b[32madmm\x1b[0m,SAX,1\nTotal,,,4\n"
    path.write_text(f"subject,method,view,rating\n{rows}", "utf-8")
    assert read_ratings(path) == [("Zoë", "vpal", "short_axis", "", 3), ("Zoë", "admm", "short_axis", "", 1)]


@pytest.mark.parametrize("cells", ["999.5 1,003.25", "999,5 1.003,25", "999,5 1\xa0003,25", "999.5 1'003.25"])
def test_separators_of_thousands(path, cells):
    path.write_text("time_s\n" + cells.replace(" ", "\n"), "utf-8")
    assert read_triggers(path).tolist() == [999.5, 1003.25]


def test_ratings_pair_up_despite_their_spaces_and_the_rest_are_counted(path, caplog):
    rows = "P 1,a,sax,Ann Lee,3\nP  1,b,sax,Ann\xa0Lee,1\nP2,a,sax,Bo,4\nP2,b,sax,B0,2\n"
    path.write_text(f"subject,method,view,reader,rating\n{rows}", "utf-8")
    assert np.array(paired_ratings(read_ratings(path), "a", "b", "sax")).tolist() == [[3], [1]]
    assert "2 ratings" in caplog.text


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_may_separate_thousands_is_not_guessed(path, mark):
    rows = "time_s;respiratory\n0;712\n1;1.324\n2;2.548\n".replace(".", mark)
    path.write_text(rows)
    with pytest.raises(ReconError, match=rf"line 3: respiratory is '1{mark}324'.*separate thousands"):
        read_respiration(path)
    path.write_text(f"{rows}3;0{mark}125\n")
    assert read_respiration(path).tolist() == [[0, 712], [1, 1.324], [2, 2.548], [3, 0.125]]


def test_a_table_past_the_limit_is_refused_unread(path):
    path.write_text("time_s\n")
    os.truncate(path, (64 << 20) + 1)
    with pytest.raises(ReconError, match="too large"):
        read_triggers(path)
