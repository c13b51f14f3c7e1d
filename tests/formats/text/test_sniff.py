import gzip
import io

import pytest
from stored import ingested, saved

import qiray

EDGES = {(1, 2): 1, (2, 3): 1}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("% bip unweighted\n% 2 3 3\n1 2\n2 3\n", EDGES),
        ("% sym unweighted\n1\t2\n2\t3\n", EDGES),
        ("%sym unweighted\n1 2\n2 3\n", EDGES),
        ("# a, b, c\n" * 500 + "# FromNodeId\tToNodeId\n1\t2\n2\t3\n", EDGES),
        ("% one\n1 2\n% two\n2 3\n", EDGES),
        ("# 1,2\n# 2,3\n# 3,3\n", {("# 1", 2): 1, ("# 2", 3): 1, ("# 3", 3): 1}),
        ("user item\n1 1 2\n2 2 3\n3 2 3\n", EDGES),
        ("% a note\n" * 500 + "1,2\n2,3\n", EDGES),
        ('"user" "item"\n"1" 1 2\n"2" 2 3\n', EDGES),
        ('"user","item"\n"4",1,2\n"9",2,3\n', EDGES),
        ("user,item\n1,2\n\ufeffuser,item\n2,3\n", EDGES),
        ('user,item\n1,2\n"user","item"\n2,3\nuser,item\n', EDGES),
        ("ann\tTop 10\t5\nbob\tTop 20\t4\n", {("ann", "Top 10"): 5, ("bob", "Top 20"): 4}),
        ("ann, Top 10, 5\nbob, Top 20, 4\n", {("ann", "Top 10"): 5, ("bob", "Top 20"): 4}),
        ("ann\tTop 10\nbob\tTop 20\n", {("ann", "Top 10"): 1, ("bob", "Top 20"): 1}),
        ("1 2\t3\n4 5\t6\n", {(1, 2): 3, (4, 5): 6}),
        ("0704.0001,0704.0002\n", {("0704.0001", "0704.0002"): 1}),
        ("1.0,2,3\n2.0,2,4\n", {("1.0", 2): 3, ("2.0", 2): 4}),
    ],
    ids=lambda text: str(text)[:20],
)
def test_the_table_is_found(tmp_path, text, expected):
    assert ingested(saved(tmp_path, text))[0] == expected


@pytest.mark.parametrize("text", ["s1\ts2\nTP53\t1\t2\nEGFR\t3\t4\n", '"s1" "s2"\n"TP53" 1 2\n"EGFR" 3 4\n'])
def test_row_names_without_a_heading(tmp_path, text):
    found, _ = ingested(saved(tmp_path, text), layout="rows", row=0)
    assert found == {("TP53", "s1"): 1, ("TP53", "s2"): 2, ("EGFR", "s1"): 3, ("EGFR", "s2"): 4}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user,item,rating\n1,10,4,5\n2,10,3,5\n3,11,2,5\n", "line 2: .* has 4 fields"),
        ("user,item\n1,2\nitem,user\n3,2\n", "line 3 repeats the header with the fields in another order"),
        ("a,b,y\n", r"has a header \('a', 'b', 'y'\) and no records"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(qiray.InputError, match=message):
        ingested(saved(tmp_path, text))


def test_a_known_header_alone_gives_nothing_and_says_so(tmp_path):
    found, result = ingested(saved(tmp_path, "user,item,rating\n\n"))
    assert (found, result.notes[0].endswith("has a header and no records.")) == ({}, True)


@pytest.mark.parametrize("first", ["ann,jaws,unrated", "ann,up,meh"])
def test_a_first_record_with_a_bad_value_is_no_header(tmp_path, first):
    path, places = saved(tmp_path, f"{first}\nbob,up,4\neve,heat,5\n"), {"row": 0, "col": 1, "value": 2}
    with pytest.raises(qiray.InputError, match=r"line 1, field 2: .* is not a number"):
        ingested(path, **places)
    assert ingested(path, on_error="skip", **places)[1].skipped == 1


def test_a_header_that_one_word_speaks_for_is_noted(tmp_path):
    found, result = ingested(saved(tmp_path, "who,what,much\nbob,up,4\n"), row=0, col=1, value=2)
    assert found == {("bob", "up"): 4}
    assert "Line 1 ('who', 'what', 'much') was taken for the header; header=False" in str(result)


def test_a_repeated_header_takes_no_row_number(tmp_path):
    assert ingested(saved(tmp_path, "x,y\n1,2\nx,y\n3,4\n"), target="y")[0] == {(0, "x"): 1, (1, "x"): 3}


@pytest.mark.parametrize("start", [b"", b"user,item\n1,2\n"])
def test_endless_blank_lines_are_refused(start):
    stream = io.BytesIO(gzip.compress(start) + gzip.compress(b"\n" * (1 << 22)) * 512)
    with pytest.raises(qiray.InputError, match="run of blank lines that is longer than the limit"):
        ingested(stream)
    assert stream.tell() < len(stream.getvalue()) / 4


def test_a_last_line_of_totals_is_pointed_out(tmp_path):
    result = ingested(saved(tmp_path, "user,item,count\nann,1,2\nbob,2,3\nTotal,3,5\n,,\n"))[1]
    assert "Line 4 starts with 'Total'" in str(result)
