import pytest

from tests.files.reading import assert_reads, assert_refused, vector_in, written

VECTOR = [1.5, -20, 0.25]


@pytest.fixture
def file(shared_path):
    return lambda content: written(shared_path / "u0.csv", content)


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n-20\n0.25",
        "1.5 -20   .25\n",
        "1.5,-20,0.25\n",
        "1.5, -20, 0.25,\n",
        "1.5\t-20\t0.25\t\n",
        '"1.5","-20","0.25"\n',
        "1.5D0\r-2d1\r2.5E-1\r",
        "\r\n1.5\r\n\r\n\u221220\r\n0.25\r\n\r\n\x1a",
        "1.5\n-20\n0.25\n".encode("utf-8-sig"),
        "1.5\r\n-20\r\n0.25\r\n".encode("utf-16"),
        "1.5\n-20\n0.25\n".encode("utf-16-le"),
        "Température\n1.5\n-20\n0.25\n".encode("cp1252"),
        "State at t = 0.5\n\nu0\n1.5\n-20\n0.25\n",
        'Report\n""\nu0\n1.5\n-20\n0.25\n',
        "1.5,\t-20,\t0.25\n",
        "3D wave\n1.5\n-20\n0.25\n",
        "# 3 values\n1.5 # first\n% next\n-20\n0.25\n",
        "x1;x2;x3\n1,5;-20;0,25\n;;\n",
        "sep=;\n1,5;-20;0,25\n",
        "1,5;\n-20,0;\n0,25;\n",
        "1,5\n-20\n0,25\n",
        "1,50\n-20,00\n0,25\n",
        '"1,5"\n"-2,0e1"\n"0,25"\n',
        '"1,5",-20,"0,25"\n',
        "1,5 -20 0,25\n",
        "Title,,\n,,\n,1.5,\n,-20,\n,0.25,\n",
        ",0\n0,1.5\n1,-20\n2,0.25\n",
        '"","x"\n"1",1.5\n"2",-20\n"3",0.25\n',
        "node,u\nleft,1.5\nmiddle,-20\nright end,0.25\n",
        "u;remark\n1,5;cold, wet\n-20;\n0,25;done\n",
        'u,remark\n1.5,"a; b # c"\n-20,x\n0.25,y\n',
        "sensor 1\t1.5\nsensor 2\t-20\nsensor 3\t0.25\n",
        "node,u\nA,1.5\n,\nB,-20\nC,0.25\n",
        "A 1.5\nB -20\nC 0.25\n",
        "Run 2,\n,\nname,u\nA,1.5\nB,-20\nC,0.25\n",
        "Run 2\n\n1.5\n-20\n0.25\n",
        "2024 heating test\n\nu\n1.5\n-20\n0.25\n",
        "2024-05-01 12:00,1.5\n2024-05-01 12:01,-20\n2024-05-01 12:02,0.25\n",
        "*****\nu0\n*****\n1.5\n-20\n0.25\n",
        "u0\n----\n1.5\n-20\n0.25\n",
        "#####\n# u0\n#####\n1.5\n-20\n0.25\n",
        "Vec Object: 1 MPI process\n  type: seq\n1.5\n-20.\n0.25\n",
    ],
)
def test_a_vector_as_people_and_spreadsheets_write_it(file, content):
    assert_reads(file(content), VECTOR)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("a;b\n1,500;2\n3;4,125\n", [[1.5, 2], [3, 4.125]]),
        ("1,5\t2\n3\t4\n", [[1.5, 2], [3, 4]]),
        (",0,1\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]]),
        ("1\n2\n", [[1], [2]]),
        ("1, 0\n", [1, 0]),
        ("1,0,0\n", [1, 0, 0]),
        ("7", [7]),
        (" (1.0e+00+2.0e+00j)\n (3.0e+00-4.0e-01j)\n", [1 + 2j, 3 - 0.4j]),
        ("1+2i,3,-4i\n", [1 + 2j, 3, -4j]),
    ],
)
def test_tables_rows_and_complex_numbers(file, content, expected):
    assert_reads(file(content), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,5\n", "line 1: '1,5' is ambiguous"),
        ("u\n1,5\n2,5\n", "line 2: '1,5' is ambiguous"),
        ("12\n1,234\n", "line 2: .*decimals or thousands"),
        ("1.5;2,5\n", "line 1: '2,5' is ambiguous"),
        ("1.5\n2,5\n", "line 2: .*length 2"),
        ("about 1.5\n2\n3\n", "line 1: .*a heading, or the first row"),
        ("1.5x\n2\n3\n", "line 1: '1.5x' is not a number"),
        ("[1.5\n2\n3]\n", "line 1: .* is not a number"),
        ("NaN\n2\n3\n", "line 1: .*NaN or Inf"),
        ("1\n2\ninf\n", "line 3: .*NaN or Inf"),
        ("n/a\n2\n3\n", "line 1: .*not a number"),
        ("1\n#DIV/0!\n3\n", "line 2: .*not a number"),
        ("1\u00a0234\n", "line 1: .*not a number"),
        ("1\n2\nTotal\n", "line 3: .*not a number"),
        ('1\n""\n3\n', "line 2: column 1 is empty"),
        ('u0\n""\n2\n3\n', "line 2: column 1 is empty"),
        ("1.5\t1,234.5\n", "line 1: '1,234.5' is ambiguous"),
        ("7\t12,000\n", "line 1: .*decimals or thousands"),
        (",2,3\n", "line 1: column 1 is empty"),
        ("1\t\t3\n", "line 1: column 2 is empty"),
        ("a,b,c\n1,2,\n", "line 2: column 3 is empty"),
        ("1 2\n3 4\n", "2×2 matrix, not a vector"),
        ("50 %\n25 %\n10 %\n", "line 1: .*as a fraction"),
        ("50 %;25 %\n", "line 1: .*as a fraction"),
        ("0\n1.5\n-2.25\n0.5\n", "ambiguous: the column names that pandas"),
        ("3\n1.5\n-2.25\n0.5\n", "ambiguous: a count"),
        ("********\n-2.25\n0.5\n", "line 1: .*did not fit"),
        ("u\n********\n-2.25\n0.5\n", "line 2: .*did not fit"),
        ("1\n######\n0.5\n", "line 2: .*did not fit"),
        ("u\n-\n2\n3\n", "line 2: .*not a number"),
        ("1.5 mm\n2 cm\n", "line 1: 'mm' is not a number"),
        ("u,unit\n1.5,mm\n2,cm\n", "different units"),
        ("A,\nB,2\nC,3\n", "line 1: .*length 0"),
        ("A,n/a\nB,2\nC,3\n", "line 1: 'n/a' is not a number"),
        ("A,1\nB,oops\nC,3\n", "line 1: .*ambiguous"),
        ("A,1\nB,2\nTotal,3\n", "line 3: .*summary"),
        ("u0\n\n", "no line starts with a number"),
        ("1.00e+00\n2.00e+00\n3.00e+00\n4.00e+0", "line 4: .*cut off"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(file, content, cause):
    assert_refused(file(content), cause, vector_in)


def test_a_short_row_of_a_matrix_is_not_taken_for_a_decimal_comma(file):
    assert_refused(file("1,2\n3\n"), "line 2: .*length 1")


def test_a_column_is_picked_by_name_or_number(file):
    path = file("# t  u (K)  v\n0 1.5 7\n1 -20 8\n2 0.25 9\n")
    assert_reads(f"{path}:u", VECTOR)
    assert_reads(f"{path}:2", VECTOR)
    assert_reads(str(file("0\n1.5\n2.5\n")) + ":table", [0, 1.5, 2.5])
