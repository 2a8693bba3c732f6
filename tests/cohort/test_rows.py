"""Tables of cases as people save them, and the commands that they fill in."""

from pathlib import Path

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
    "titled": f"Our study; spring\n\n,Scans,\n{CLEAN}".encode(),
    "joined": CLEAN.replace("8,", "case,scan,core\n8,").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_rows(form, tmp_path):
    (tmp_path / "cases.csv").write_bytes(FORMS[form])
    assert read_rows(tmp_path / "cases.csv", {"scan"}) == [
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


def planned(folder, text, template):
    (folder / "cases.csv").write_text(text)
    return plan(build_parser(), folder / "cases.csv", template, folder / "out")


def test_a_cell_stays_one_word_and_an_empty_one_takes_its_flag_along(tmp_path):
    text = "case;First scan;none;k;day;core\nx;it's $(a) {b}.nii;;0,25;30,5;1,4\ny;--force\nz;;;1\n"
    template = (
        "femopt tumor invert --segmentation {none} {first scan} --t1 {none} --diffusion {k} "
        "--days {day} --core {core} --wm in/{case}.nii"
    )
    good, flag, _ = planned(tmp_path, text, template)
    assert good.command.words[2:] == [
        *("--segmentation", "it's $(a) {b}.nii", "--diffusion", "0.25"),
        *("--days", "30.5", "--core", "1,4", "--wm", "in/x.nii"),
    ]
    assert sorted(good.command.inputs) == ["in/x.nii", "it's $(a) {b}.nii"]
    assert "would be read as a flag" in flag.fault
    template = "apply --labels {none} --reference {none} one two in/{k}.nii -o ~/{case}.nii"
    good, empty, _ = planned(tmp_path, text, template)
    assert good.command.words == ["apply", "--labels", "one", "two", "in/0,25.nii"]
    assert good.command.output == Path.home() / "x.nii"
    assert "its k is empty" in empty.fault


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
        ('case,note\na,fine\nb,"5 mm\nc,fine\n', "register a b", "after line 2 is never closed"),
        ("case,scan\na,1\n", "register --help", "one that writes a result"),
        ("case,scan\na,1\n", "batch {scan}", "one that writes a result"),
    ],
)
def test_a_fault_of_all_cases_is_named_before_any_runs(text, template, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        planned(tmp_path, text, template)
