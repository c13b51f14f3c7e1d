import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pyarrow as pa
import pytest
from stored import entries, ingested, saved

import qiray
from qiray.formats.text import _decoding as _text

CLEAN = "user,item,rating\nzoë,10,4.5\nbob,11,3\nbob,10,1250.5\n"
EXPECTED = {("zoë", 10): 4.5, ("bob", 11): 3.0, ("bob", 10): 1250.5}
BODY = CLEAN.partition("\n")[2]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("inner/ratings.csv", data)
    return buffer.getvalue()


def tarred(data):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name in ("inner/._ratings.csv", "inner/ratings.csv"):
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "thousands spaces": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1\xa0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "quoted decimal commas": CLEAN.replace("1250.5", '"1250,5"').replace("4.5", '"4,5"'),
    "padded": CLEAN.replace(",", "  , ").replace("\n", " \n"),
    "quoted": '"' + CLEAN.replace(",", '", "').replace("\n", '"\n"')[:-1],
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "title": "Ratings, as of May\n\n" + CLEAN,
    "title like a header": "Users, movies\n" + CLEAN,
    "padded title": "Ratings,,\nExported,2024-05-01,\n,,\n" + CLEAN,
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in the body": "user,item,rating\n" + BODY.replace("\n", ",\n"),
    "header spelling": "User ID,MOVIE_ID,Stars\n" + BODY,
    "other order": "rating,time,itemId,userId\n4.5,1,10,zoë\n3,2,11,bob\n1250.5,3,10,bob\n",
    "no header": BODY,
    "no header, title": "My ratings\n" + BODY,
    "no header, decimal commas": BODY.replace(",", ";").replace(".", ","),
    "double colons": BODY.replace(",", "::").replace("\n", "::99\n"),
    "spaces and comments": "# A graph\n# with some edges in it\n" + BODY.replace(",", "   "),
    "gzip": gzip.compress(CLEAN[:20].encode()) + gzip.compress(CLEAN[20:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
    "zip": zipped(CLEAN),
    "tar.gz": tarred(CLEAN.encode()),
    "padded xz": b"".join(lzma.compress(part.encode()) + bytes(4) for part in (CLEAN[:20], CLEAN[20:])),
    "two bzip2 streams": bz2.compress(CLEAN[:20].encode()) + bz2.compress(CLEAN[20:].encode()),
    "zstd after a skippable frame": b"\x5e\x2a\x4d\x18\x02\0\0\0hi"
    + pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.fixture
def tiny_chunks(monkeypatch):
    monkeypatch.setattr(_text, "CHUNK_BYTES", 7)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_entries(tmp_path, form):
    assert ingested(saved(tmp_path, FORMS[form]))[0] == EXPECTED


@pytest.mark.parametrize("form", ["utf-16", "crlf", "cr", "quoted", "cp1252", "zip"])
def test_chunk_boundaries_change_nothing(form, tiny_chunks):
    assert (
        ingested(io.BytesIO(FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()))[0]
        == EXPECTED
    )


def test_a_quoted_line_break_may_span_chunks(tmp_path, tiny_chunks):
    text = 'user,item,rating\n1,a,1\n1,b,1\n1,c,1\n2,"x\n\n,y\nz",2\n3,d,oops\n'
    found, result = ingested(saved(tmp_path, text), on_error="skip")
    assert found[2, "x\n\n,y\nz"] == 2
    assert "line 9, field 'rating': 'oops'" in result.problems[0]


@pytest.mark.parametrize(
    "odd", ["007", "NA", "null", "1e3", "1.0", "+7", "-0", "0x10", "9223372036854775808", "1" * 40, "７"]
)
def test_one_late_id_keeps_every_id_as_written(tmp_path, odd, tiny_chunks):
    ids = [*map(str, range(-3, 20)), odd]
    found, result = ingested(saved(tmp_path, "user,item,rating\n" + "".join(f"5,{i},1\n" for i in ids)))
    assert found == {(5, i): 1 for i in ids}
    assert any(repr(odd) in note and "line 25" in note for note in result.notes)


def test_the_extreme_int64_ids_are_integers(tmp_path):
    found, _ = ingested(saved(tmp_path, f"{2**63 - 1},{-(2**63)},1\n{2**63 - 2},0,2\n"))
    assert found == {(2**63 - 1, -(2**63)): 1, (2**63 - 2, 0): 2}


def test_a_skipped_record_does_not_turn_ids_into_text(tmp_path):
    path = saved(tmp_path, "user,item,rating\n1,2,3\nuser,item,rating\n4,5,6\n")
    assert ingested(path, on_error="skip")[0] == {(1, 2): 3, (4, 5): 6}


def test_ids_follow_the_type_that_the_store_has(tmp_path):
    store = qiray.Store()
    store.set("a", 1, 1.0)
    store.ingest(saved(tmp_path, "7,8,2\n"))
    with pytest.raises(qiray.InputError, match="line 2, field 1: '08' is not a plain integer"):
        store.ingest(saved(tmp_path, "7,9,2\n7,08,2\n"))
    assert entries(store) == {("a", 1): 1, ("7", 8): 2}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("9,9,good", "line 5, field 'rating': 'good' is not a number"),
        ("9,9,", "line 5, field 'rating': the value is missing"),
        ("9,9,nan", "line 5, field 'rating': 'nan' is not a finite"),
        ("9,9,1e101", "line 5, field 'rating': '1e101' is not a finite"),
        (",9,1", "line 5, field 'user': the id is missing"),
        ("9,9", "line 5: '9,9' has 2 fields, but the table has 3"),
        ("9,9,4,5", "line 5: .* has 4 fields.*decimal comma"),
        ('9,"9,4', "line 5: a quote opens"),
        ('9,9,"1,250"', "line 5, field 'rating': '1,250' does not fit the decimal mark"),
        ("9," + "x" * 70_000 + ",1", "line 5, field 'item': the id .* is longer than the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_line_is_refused_or_skipped(tmp_path, line, message):
    path = saved(tmp_path, f"user,item,rating\n1,1,1.5\n\n2,2,2\n{line}\n3,3,3\n")
    store = qiray.Store()
    with pytest.raises(qiray.InputError, match=f"data.csv, {message}"):
        store.ingest(path)
    assert store.shape == (0, 0)
    result = store.ingest(path, on_error="skip")
    assert entries(store) == {(1, 1): 1.5, (2, 2): 2, (3, 3): 3}
    assert result.skipped == 1
    assert "line 5" in str(result)


def test_a_damaged_first_line_is_not_taken_for_a_title(tmp_path):
    with pytest.raises(qiray.InputError, match="line 1"):
        ingested(saved(tmp_path, "1,2\n1,3,4\n2,3,4\n"))
    with pytest.raises(qiray.InputError, match="line 1"):
        ingested(saved(tmp_path, "ann,up,n/a\nbob,up,4\n"))


def test_two_readings_of_a_number_need_the_option(tmp_path):
    path = saved(tmp_path, "user;item;count\n1;1;1,250\n1;2;7\n")
    with pytest.raises(qiray.InputError, match=r"line 2.*'1,250' can be read in two ways.*decimal="):
        ingested(path)
    assert ingested(path, decimal=",")[0][1, 1] == 1.25
    assert ingested(path, decimal=".")[0][1, 1] == 1250


def test_a_late_decimal_comma_is_not_mixed_with_earlier_points(tmp_path, tiny_chunks):
    with pytest.raises(qiray.InputError, match=r"line 7.*decimal mark"):
        ingested(saved(tmp_path, "user;item;count\n" + "1;1;1.250\n" * 5 + "1;2;7,5\n"))


@pytest.mark.parametrize(("name", "encoding"), [("Иван", "cp1251"), ("山田", "shift_jis"), ("王伟", "gbk")])
def test_other_code_pages_need_the_option(tmp_path, name, encoding):
    path = saved(tmp_path, f"user,item,rating\n{name},1,2\n".encode(encoding))
    with pytest.raises(qiray.InputError, match=r"line 2.*encoding="):
        ingested(path)
    assert ingested(path, encoding=encoding)[0] == {(name, 1): 2}


def test_mixed_encodings_are_refused(tmp_path):
    with pytest.raises(qiray.InputError, match=r"line 5.*not UTF-8"):
        ingested(saved(tmp_path, CLEAN.encode() + "zoë,12,1\n".encode("cp1252")))


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("x,y,z\n1,2,3\n", "row= and col=", {"row": "x", "col": "Y", "value": -1}),
        ("user,customer,item,rating\n1,9,2,3\n", "'user', 'customer' could be the row", {"row": "user"}),
        ("when,item,rating\n1,2,3\n", "Pass row=", {"row": "when"}),
        ("user,item,hours\n1,2,3\n", "value='hours'", {"value": "hours"}),
        ("1,2,3" + ",0" * 20 + "\n", 'layout="entries"', {"layout": "entries"}),
    ],
)
def test_an_ambiguous_table_asks_for_the_option(tmp_path, text, message, options):
    with pytest.raises(qiray.InputError, match=message):
        ingested(saved(tmp_path, text))
    assert ingested(saved(tmp_path, text), **options)[0] == {(1, 2): 3}


@pytest.mark.parametrize("text", ["user,item,timestamp\n1,2,99\n", "1,2\n", "1 2\n", "source,target\n1,2\n"])
def test_pairs_without_values_count_as_one(tmp_path, text):
    assert ingested(saved(tmp_path, text))[0] == {(1, 2): 1}


def test_the_result_says_what_was_chosen(tmp_path):
    result = ingested(saved(tmp_path, "time,Movie ID,userId,rating\n0,1,2,3\n"))[1]
    assert result.fields == {"row": "userId", "col": "Movie ID", "value": "rating"}
    assert "'Movie ID'" in str(result)


def test_literal_quotes(tmp_path):
    path = saved(tmp_path, 'user\titem\treview\n1\t2\t"so good\n3\t4\tbad\n')
    assert ingested(path, quoting=False)[0] == {(1, 2): 1, (3, 4): 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged, cut short"),
        (lzma.compress(CLEAN.encode())[:30] + bytes(60), "damaged, cut short"),
        (pa.compress(CLEAN.encode() * 9, "zstd", asbytes=True)[:-9], "damaged, cut short"),
        (lzma.compress(CLEAN.encode()) + b"x" + lzma.compress(BODY.encode())[1:], "damaged, cut short"),
        (bz2.compress(CLEAN.encode()) + b"x" + bz2.compress(BODY.encode())[1:], "damaged, cut short"),
        (bytes(range(256)) * 40, "neither text nor"),
    ],
    ids=["empty", "gzip", "xz", "zstd", "second xz", "second bzip2", "binary"],
)
def test_an_unreadable_file_is_named(tmp_path, content, message):
    with pytest.raises(qiray.InputError, match=f"data.csv.*{message}"):
        ingested(saved(tmp_path, content))


def test_an_endless_line_is_refused_at_the_limit():
    class Endless(io.RawIOBase):
        def read(self, size):
            return b"1" * size

    with pytest.raises(qiray.InputError, match="line 1 is longer than the limit of 64 MiB"):
        ingested(Endless())


def test_too_many_fields_are_refused_before_they_are_split():
    with pytest.raises(qiray.InputError, match="line 2 has more fields than the limit"):
        ingested(io.BytesIO(b"1,2,3\n" + b"," * 6_000_000))


def test_messages_escape_control_characters(tmp_path):
    with pytest.raises(qiray.InputError) as refusal:
        ingested(saved(tmp_path, "user,item,rating\n1,1,1\n1,2,\x1b[31mred\n", "\x1b[2J.csv"))
    assert "\x1b" not in str(refusal.value)


def test_ids_that_stand_for_none(tmp_path):
    path = saved(tmp_path, "user,item\n1,2\n\\N,3\n4,-1\n")
    assert "looks like a missing id" in str(ingested(path)[1])
    found, result = ingested(path, missing_id=["\\N", "-1"])
    assert (found, result.skipped) == ({(1, 2): 1}, 2)


def test_a_file_url_is_a_path_and_other_schemes_are_named(tmp_path):
    assert ingested(saved(tmp_path, CLEAN, "a b.csv").as_uri())[0] == EXPECTED
    qiray.Store().export((tmp_path / "out.csv").as_uri())
    assert (tmp_path / "out.csv").exists()
    for call in (qiray.Store().ingest, qiray.Store().export):
        with pytest.raises(qiray.InputError, match="gs:// is not supported"):
            call("gs://bucket/a.csv")


def test_whole_floats_are_integers_on_request(tmp_path):
    path, store = (
        saved(tmp_path, "user,item\n1e+05,1\n2.00,1\n3.000000e+00,1\n4,1\n"),
        qiray.Store(row_type=int),
    )
    assert "row_type=int reads them as integers" in str(ingested(path)[1])
    store.ingest(path)
    assert store.to_matrix().rows.tolist() == [2, 3, 4, 100_000]
    for odd in ("2.5", "1e3", "1.23457E+11", "2.5e+00", "02.0"):
        with pytest.raises(qiray.InputError, match="is not a plain integer"):
            store.ingest(saved(tmp_path, f"user,item\n{odd},1\n"))
