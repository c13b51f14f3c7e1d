from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("info kep", "Did you mean 'kept'?"),
        ("sample nowhere/ratings.qiray", "There is no file or folder"),
        ("export films out.csv", "A named store is written @NAME"),
        ("low-rank empty", "empty"),
        ("info kept --target y", "--target is for reading a data file"),
        ("info ratings.csv --namespace x", "--namespace is for a named store"),
        ("info ratings.csv --row-field usr", "no field 'usr' for --row-field."),
        ("info ratings.csv --no-value --value-field 2", "contradict"),
        ("info ratings.csv --format doc", "format must be one of"),
        ("ingest kept ratings.csv", "the store last"),
        ("ingest ratings.csv films.csv", "'films.csv' is a file"),
        ("ingest ratings.csv .", "is not a qiray store"),
        ("ingest ratings.csv gone.csv new", "no file or folder 'gone.csv'"),
        ("ingest ratings.csv new --op delete", "no store at 'new'"),
        ("ingest ratings.csv new --shards 0", "shards must be"),
        ("ingest ratings.csv @name --shards 2", "--shards is fixed"),
        ("export ratings.csv ./ratings.csv", "would alter an input"),
        ("export kept kept/out.csv", "would alter an input"),
        ("export kept out.xlsx", "or pass --out-format."),
        ("export kept out.csv --out-layout rows", "--out-layout rows is for a dense store"),
        ("export kept - --json", "both use standard output"),
        ("recommend kept", "one of --row"),
        ("recommend kept --row 99", "row 99 is not in the store; check the key"),
        ("recommend kept --row 99999999999999999999", "plain integers"),
        ("recommend kept --history 99=1", "no column 99"),
        ("recommend kept --history 3=nan", "such as 260=4.5"),
        ("recommend kept --row 1 --labels gone.csv", "no file or folder 'gone.csv'"),
        ("recommend kept --row 1 --labels films.csv --out films.csv", "would alter an input"),
        ("recommend kept --row 1 --labels films.csv --label-key no", "for --label-key"),
        ("recommend kept --row 1 --out picks.xlsx", "--out-format"),
        ("recommend kept --row 1 --out gone/picks.csv", "no folder 'gone'"),
        ("recommend kept --row 1 --out - --json", "both use standard output"),
        ("recommend kept --row 1 --model films.csv", "not a qiray model"),
        ("recommend kept --row 1 --model m --rank 3", "--rank is for fitting"),
        ("low-rank kept --eps 2", "eps must be"),
        ("low-rank kept --plot picture.bmp", "must end in .png"),
        ("low-rank kept --save a.csv --out a.csv", "two outputs"),
        ("ridge kept", "--target"),
        ("ridge ratings.csv", "--target"),
        ("ridge kept --alpha -1", "not a number of 0 or more"),
        ("sample kept -n 999999999999", "must be a whole number"),
        ("sample kept --row 1 --columns", "Choose one"),
        ("delete kept", "Say what to remove"),
        ("delete ratings.csv --row 1", "is not a store"),
        ("delete empty --row 1", "is not a store"),
        ("delete gone --row 1", "no file or folder 'gone'"),
        ("backup kept kept/copy", "would alter an input"),
        ("backup kept @name", "DEST must be"),
        ("info gs://bucket/x", "gs:// is not supported"),
        ("ingest ratings.csv gs://bucket/x", "gs:// is not supported"),
        ("backup kept hdfs://x/y", "hdfs:// is not supported"),
        ("export kept az://bucket/x.csv", "az:// is not supported"),
        ("sample kept --labels gs://bucket/x", "gs:// is not supported"),
        ("demo kept", "takes a data file"),
        ("recomend kept", "No such command"),
    ],
)
def test_a_mistake_gets_a_short_message_and_makes_no_file(run, ratings, command, message):
    run("ingest ratings.csv kept --no-sync")
    Path("empty").mkdir()
    before = sorted(Path().glob("*")), list(Path("empty").iterdir()), Path("ratings.csv").read_bytes()
    result = run(command)
    assert result.status in (1, 2)
    assert result.out == ""
    assert message in result.err.partition("Error: ")[2]
    assert len(result.err.splitlines()) <= 4
    assert (
        sorted(Path().glob("*")),
        list(Path("empty").iterdir()),
        Path("ratings.csv").read_bytes(),
    ) == before


def test_users_text_is_never_taken_for_a_hint(run):
    Path("row=1 op=.csv").write_text('user,item,count\n1,1,2\n2,2,3\n3,3,"pass missing=0"\n')
    refused = run("info", "row=1 op=.csv").err
    assert "row=1 op=.csv, line 4, field 'count': 'pass missing=0'" in refused
    assert "pass --on-error skip" in refused
