"""Tables of cases as people save them, and the commands that they fill in."""

import pytest

from femopt import InputError
from femopt.cli.batch import plan
from femopt.cli.parser import build_parser
from femopt.cohort.rows import Row, read_rows

CLEAN = 'case,scan,core\n007,Müller t1.nii,"1,4"\n8,b.nii,\n'
FORMS = {
    "clean": CLEAN.encode(),
    "Excel's UTF-8": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "Unicode text": "case\tscan\tcore\n007\tMüller t1.nii\t1,4\n8\tb.nii\n".encode("utf-16"),
    "semicolons": "sep=;\ncase;scan;core;\n007;Müller t1.nii;1,4;\n8;b.nii;;\n;;;\n".encode(),
    "typed": '# mine\n\ncase, scan, core\n007, Müller t1.nii , "1,4"\n\n8, b.nii'.encode(),
    "joined": CLEAN.replace("8,", "case,scan,core\n8,").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_rows(form, tmp_path):
    (tmp_path / "cases.csv").write_bytes(FORMS[form])
    assert read_rows(tmp_path / "cases.csv") == [
        Row("007", {"case": "007", "scan": "Müller t1.nii", "core": "1,4"}),
        Row("8", {"case": "8", "scan": "b.nii", "core": ""}),
    ]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("fixed,moving\na,../up/b\na,c\n", ["up_b", "c"]),
        ("command\nmesh --keep 1,2\nmesh\n", ["1", "2"]),
        ("id,Case\n1,x\n2,y\n", ["x", "y"]),
    ],
)
def test_cases_get_names_that_stay_in_their_folder(text, names, tmp_path):
    (tmp_path / "cases.csv").write_text(text)
    assert [row.name for row in read_rows(tmp_path / "cases.csv")] == names


def test_a_cell_stays_one_word_and_an_empty_one_takes_its_flag_along():
    row = Row("x", {"First scan": "it's $(a) {b};.nii", "later": "", "t1": "", "y": "-14.5"})
    template = "femopt fit --scans {first scan} {later} --t1 {t1} --seed 1 {y} --a in/{case}.nii"
    assert row.words(template) == [
        *("fit", "--scans", "it's $(a) {b};.nii"),
        *("--seed", "1", "-14.5", "--a", "in/x.nii"),
    ]
    with pytest.raises(InputError, match="would be read as a flag"):
        Row("x", {"scan": "--force"}).words("register a {scan}")
    with pytest.raises(InputError, match="its later is empty"):
        row.words("register a in/{later}.nii")


@pytest.mark.parametrize(
    ("text", "template", "cause"),
    [
        ("case,scan\n", "register a b", "a line for each case"),
        ("case,scan\na,1\nA,2\n", "register a b", "two cases would be named a"),
        ("case,scan\na,1,4\n", "register a b", "line 2 has more values"),
        ("case,scan\na,1\n", None, "there is no command"),
        ("case,scan\na,1\n", "register a {scna}", "none of the columns case, scan"),
        ("case,scan\na,1\n", "register a {scan} --beat 1", "unrecognized arguments: --beat"),
        ("case,scan\na,1\n", "register a {scan} --ranks 2", "runs on one core"),
        ("case,scan\na,1\n", "apply warp {scan}", "writes a file"),
        ("case,scan\na,1\nb,2\n", "apply warp {scan} -o same.nii", "would both go to"),
        ("case,scan\na,1\n", "batch {scan}", "one that writes a result"),
    ],
)
def test_a_fault_of_all_cases_is_named_before_any_runs(text, template, cause, tmp_path):
    (tmp_path / "cases.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        plan(build_parser(), tmp_path / "cases.csv", template, tmp_path / "out")
