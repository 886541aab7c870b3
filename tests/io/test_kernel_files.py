import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image

from fsr_torch.io.kernels import read_kernel

KERNEL = np.array([[1, 2.5, 3], [4, 5, 0.5]])


def check(path, index=None, expected=KERNEL, axes=2):
    np.testing.assert_allclose(read_kernel(path, index, axes), expected / expected.sum(), rtol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1,2.5,3\n4,5,0.5",
        "1, 2.5, 3,\r\n\r\n4, 5, .5,\r\n,,,\r\n",
        "sep=;\r\n1;2,5;3\r\n4;5;0,5\r\n",
        "1\t2,5\t3\r4\t5\t5,0E-01\r",
        '"1","2,5","3"\n"4","5","0,5"\n',
        "# made by savetxt\n  1.0e+00 2.5e+00  3.0e+00\n  4 5 1/2\n",
        "1 2,5 3\n4 5 0,5\n",
        "Unschärfe, Lauf 3;;\n\na;b;c\n100%;250%;300%\n400%;500%;50%\n",
        ",0,1,2\n0,1,2.5,3\n1,4,5,0.5\n",
        '"","V1","V2","V3"\n"top",1,2.5,3\n"low",4,5,0.5\n',
        '"","V1","V2","V3"\n"1",1,2.5,3\n"2",4,5,0.5\n',  # R's write.csv
        '"V1" "V2" "V3"\n"1" 1 2.5 3\n"2" 4 5 0.5\n',  # and its write.table
        ",a,b,c\n0,1,2.5,3\n1,4,5,0.5\n",  # pandas
        ",-1,0,1\n-0.5,1,2.5,3\n0.5,4,5,0.5\n",
        ",,,\n,1,2.5,3\n,4,5,0.5\n",
    ],
)
def test_text_as_it_is_saved(tmp_path, text, encoding):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    check(tmp_path / "k.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,,6", "line 2 has an empty cell"),
        ("1,2,3\n4,5", "line 2 has an empty cell"),
        ("1,2,3\n4,#N/A,6", "line 2 has '#N/A'"),
        ("#DIV/0!,2,3\n4,5,6", "line 1 has '#DIV/0!'"),
        (",0.2,0.3\n4,5,6", "line 1 has an empty cell"),
        ("1,,3\n4,,6", "line 1 has an empty cell"),
        ("1,x,3\n4,5,6", "line 1 has 'x'"),
        ("1,x\n4,5", "line 1 has 'x'"),
        ("0,1,2\n4,5,6\n1,1,1", "line 1 may number the columns"),
        ("0,5,1\n1,5,1\n2,5,1", "may number the rows"),
        ("950;1.200\n950;950", "'1.200' on line 1 may be thousands"),
        ("1,nan\n1,1", "NaN"),
        ("1,-1\n2,−2", "sums to zero"),
        ("1 2\n3 4\n\n5 6\n7 8", "2 kernels; give --kernel-index from 0 to 1"),
        ("", "no row of numbers"),
        ("PK\3\4\0\0", "saved as CSV"),
    ],
)
def test_text_that_is_refused(tmp_path, text, message):
    (tmp_path / "k.txt").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=f"k.txt: .*{message}"):
        read_kernel(tmp_path / "k.txt")


@pytest.mark.parametrize("titles", ["", "row,a,b,c\n"])
def test_row_numbers_beside_a_square_table(tmp_path, titles):
    square = np.arange(9).reshape(3, 3) / 7 + 1
    (tmp_path / "k.csv").write_text(
        titles + "".join(f"{i},{a},{b},{c}\n" for i, (a, b, c) in enumerate(square))
    )
    check(tmp_path / "k.csv", expected=square)


def test_matlab_cells_structures_and_stacks(tmp_path):
    path, cells = tmp_path / "k.MAT", np.empty((1, 2), object)
    cells[0, 0], cells[0, 1] = np.ones((3, 3)), KERNEL
    for content, index in (
        ({"name": "shake", "sigma": 2.0, "k": KERNEL}, None),
        ({"kernels": cells}, 1),
        ({"s": {"psf": KERNEL, "n": 1}}, None),
        ({"stack": np.dstack([KERNEL + 1, KERNEL])}, 1),
    ):
        scipy.io.savemat(path, content, appendmat=False)
        check(path, index)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(ValueError, match="truncated"):
        read_kernel(path)


def test_matlab_7_3(tmp_path):
    with h5py.File(tmp_path / "k.mat", "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{n}", data=k.T) for n, k in (("b", KERNEL + 1), ("a", KERNEL))]
        file.create_dataset("kernels", data=[[cell.ref] for cell in cells], dtype=h5py.ref_dtype)
    check(tmp_path / "k.mat", 1)


def test_pictures_and_volumes(tmp_path):
    Image.fromarray((KERNEL * 1000).astype(np.uint16)).save(tmp_path / "k.png")
    check(tmp_path / "k.png")
    np.save(tmp_path / "k.npy", stack := np.stack([KERNEL + 1, KERNEL]))
    check(tmp_path / "k.npy", 1)
    check(tmp_path / "k.npy", None, stack, axes=3)
    with pytest.raises(ValueError, match="from 0 to 1"):
        read_kernel(tmp_path / "k.npy", 2)
