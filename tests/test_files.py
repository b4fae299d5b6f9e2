"""The command line's file readers. Nothing here solves."""

import io
import pickle
import struct
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxhcp import HLCP, LCP, QP, Point
from jaxhcp._files import read_archive, read_matrix_and_vector
from jaxhcp._files.errors import InputError

M = np.array([[200.0, 1, 0], [3, 100, 2], [0, 0, 7]])
P = np.array([[4.0, 1, 0], [1, 3, 0], [0, 0, 2]])
A = np.array([[1.0, 1, 0], [0, 2, 5]])
q = np.array([1.0, 20, 3])
low, high = np.array([1.0, 0]), np.array([1.0, 9])


@pytest.fixture(params=["npz", "mat"])
def save(request, tmp_path):
    def save(**arrays):
        path = tmp_path / f"données du modèle.{request.param.upper()}"
        with path.open("wb") as stream:
            if request.param == "npz":
                np.savez(stream, **arrays)
            else:
                scipy.io.savemat(stream, arrays)
        return path

    return save


def dense(matrix):
    if not hasattr(matrix, "values"):
        return matrix
    parts = matrix.values, (matrix.rows, matrix.columns)
    return scipy.sparse.coo_array(parts, shape=matrix.shape).toarray()


def assert_problem(problem, kind, **expected):
    assert type(problem) is kind
    for name, value in expected.items():
        np.testing.assert_array_equal(dense(getattr(problem, name)), value, strict=np.ndim(value))


def assert_refused(path, cause, read=read_archive):
    with pytest.raises(InputError, match=cause) as caught:
        read(path)
    assert path.name in str(caught.value) and "\n" not in str(caught.value)


def csc_parts(name, matrix):
    matrix = scipy.sparse.csc_array(matrix)
    parts = ("data", "indices", "indptr", "shape")
    return {f"{name}_{part}": np.array(getattr(matrix, part)) for part in parts}


@pytest.mark.parametrize(
    "arrays",
    [
        {"M": M, "q": q},
        {"M": M, "q": q[:, None]},
        {"m": M, "Q": q[None]},
        {"M": M.astype(np.uint8), "q": q.astype(np.int8)},
        {"M": np.asfortranarray(M, ">f4"), "q": q.astype(np.uint64)},
        {"M": M, "q": q, "m": 3, "Q": M, "P": 1, "A": M, "note": "text", "more": {"a": 1}},
        {"M": M, "q": q, "lower": [], "upper": np.zeros((0, 0))},
        {**csc_parts("M", M), "q": q, "m": 3},
    ],
)
def test_every_spelling_of_an_lcp_reads_the_same(save, arrays):
    problem = read_archive(save(**arrays)).problem
    assert_problem(problem, LCP, M=M, q=q, lower=0, upper=np.inf)


def test_bounds(save):
    path = save(
        M=M, q=q, l=[-1e20, 0, -9.999999e19], lower=[-1e20, 0, -9.999999e19], UB=np.uint8(5)
    )
    problem = read_archive(path).problem
    assert_problem(problem, LCP, lower=np.array([-np.inf, 0, -np.inf]), upper=np.full(3, 5.0))


def test_hlcp(save):
    problem = read_archive(save(a=M, b=P.astype(np.uint8), q=q)).problem
    assert_problem(problem, HLCP, A=M, B=P, q=q)


@pytest.mark.parametrize(
    "arrays",
    [
        {"P": P, "q": q, "A": A, "l": low, "u": high, "r": 5, "m": 2, "n": 3, "b": high},
        {"p": P, "Q": q, "a": A, "Lower": low, "UPPER": high, "constant": 5, "m": 2, "r": M},
        {**csc_parts("P", P), **csc_parts("A", A), "q": q, "l": low, "upper": high, "r": 5},
    ],
)
def test_every_spelling_of_a_qp_reads_the_same(save, arrays):
    problem, _, objective, notes = read_archive(save(**arrays))
    assert_problem(problem, QP, P=P, q=q, A=A, lower=low, upper=high)
    assert (notes, objective(Point(np.zeros(3)))) == ([], 5)


def test_smallest_problems(save):
    assert_problem(
        read_archive(save(M=2, q=-1)).problem, LCP, M=np.full((1, 1), 2.0), q=-np.ones(1)
    )
    assert_problem(read_archive(save(M=[], q=[])).problem, LCP, M=np.zeros((0, 0)), q=np.zeros(0))
    assert read_archive(save(P=P, q=q, A=[], l=[], u=[])).problem.A is None
    assert_problem(read_archive(save(P=2, q=1, A=1, l=0, m=1)).problem, QP, A=np.ones((1, 1)))
    assert_problem(read_archive(save(P=P, q=q, A=q, u=1)).problem, QP, A=q[None])


@pytest.mark.parametrize(
    ("arrays", "note"),
    [
        ({"P": P, "q": q, "l": q}, "bounds apply to x"),
        ({"P": M, "q": q}, "not symmetric"),
        ({"M": M, "q": q, "upper_bound": q}, "upper_bound was skipped"),
        ({**csc_parts("M", M), "q": q}, "read as CSC"),
    ],
)
def test_a_reading_that_may_surprise_is_noted(save, arrays, note):
    (given,) = read_archive(save(**arrays)).notes
    assert note in given


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"M": M, "b": q}, "key q is missing; the file holds M, b"),
        ({"A": M, "q": q}, "no key M, P, or A with B"),
        ({"M": M, "P": P, "q": q}, "given by P or by M"),
        ({"M": M, "q": M}, "row or a column"),
        ({"M": A, "q": q}, r"M has shape \(2, 3\)"),
        ({"M": M * 1j, "q": q}, "complex"),
        ({"M": M, "q": "abc"}, "text|char"),
        ({"M": M, "q": q, "l": q, "lower": -q}, "l and lower both give lower"),
        ({"M": M, "q": q, "u": high}, "u has 2 entries"),
        ({"A": M, "B": M, "q": q, "upper": q}, "HLCP has no bounds"),
        ({"P": np.triu(P), "q": q}, "one triangle"),
        ({**csc_parts("P", np.tril(P)), "q": q}, "one triangle"),
        ({"P": P, "q": q, "A": A, "b": high}, "l and u .* are missing"),
        ({"P": P, "q": q, "A": A.T, "l": low}, "A has shape"),
        ({"P": P, "q": q, "G": A, "h": high}, "G and h are not read"),
        ({"P": P, "q": q, "lb": q}, "lb are not read"),
        ({"M_data": q, "q": q}, "M_indices is missing"),
    ],
)
def test_bad_contents_are_refused(save, arrays, cause):
    assert_refused(save(**arrays), cause)


@pytest.mark.parametrize(
    ("part", "value", "cause"),
    [
        ("indices", [0, 1, 0, 1, 1, 3], "past its 3 rows"),
        ("indices", [0, 1, 0, 1, 1, -1], "whole numbers"),
        ("indices", [0, 1, 0, 1, 1, 1.5], "whole numbers"),
        ("indices", [0, 1], "length of data"),
        ("indptr", np.uint8([0, 5, 2, 6]), "must rise"),
        ("indptr", [0, 2, 6], "need 4 entries"),
        ("shape", [3], "two entries"),
        ("shape", [10**12, 3], "past the limit"),
    ],
)
def test_malformed_sparse_parts_are_refused(save, part, value, cause):
    assert_refused(save(**{**csc_parts("M", M), f"M_{part}": value, "q": q}), cause)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_sparse_matlab_variables(tmp_path, options):
    arrays = {"M": scipy.sparse.csc_array(M), "q": scipy.sparse.csc_array(q[:, None])}
    scipy.io.savemat(tmp_path / "a.mat", arrays, **options)
    assert_problem(read_archive(tmp_path / "a.mat").problem, LCP, M=M, q=q)


def test_a_pickle_is_never_run(tmp_path):
    marker = tmp_path / "ran"

    class Payload:
        def __reduce__(self):
            return marker.touch, ()

    np.savez(tmp_path / "a.npz", M=np.array(Payload(), object), q=q)
    (tmp_path / "b.npz").write_bytes(pickle.dumps(Payload()))
    assert_refused(tmp_path / "a.npz", "pickled")
    assert_refused(tmp_path / "b.npz", "not a NumPy archive")
    assert not marker.exists()


def test_declared_sizes_past_the_limit_are_refused(tmp_path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, fields)
    np.savez(tmp_path / "a.npz", q=q)
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.writestr("M.npy", header.getvalue())
    assert_refused(tmp_path / "a.npz", "past the limit of 100,000,000")

    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"q": q, "M": M})
    whole = path.read_bytes()
    path.write_bytes(whole.replace(struct.pack("<ii", 3, 3), struct.pack("<ii", 10**6, 10**6)))
    assert_refused(path, "past the limit")

    # The shape is honest here, and the data's own tag is not, inside a compressed variable.
    start = whole.rindex(struct.pack("<I", 14))
    variable = whole[start:].replace(struct.pack("<II", 9, 72), struct.pack("<II", 9, 2**32 - 8))
    packed = zlib.compress(variable)
    path.write_bytes(whole[:start] + struct.pack("<II", 15, len(packed)) + packed)
    assert_refused(path, "past the limit")


def test_files_of_another_kind_are_refused(tmp_path):
    contents = {
        "new.mat": (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "v7.3.*'-v7'"),
        "octave.mat": (b"# Created by Octave\n# name: M\n", "not a binary MAT-file"),
        "empty.npz": (b"", "empty"),
        "alone.mtx": (b"%%MatrixMarket", "two files"),
    }
    for name, (content, cause) in contents.items():
        (tmp_path / name).write_bytes(content)
        assert_refused(tmp_path / name, cause)
    assert_refused(tmp_path / "absent.npz", "No such file")
    assert_refused(tmp_path, "folder")


def test_a_cut_file_never_loses_a_bound_silently(save):
    path = save(M=M, extra=P, u=q, q=q)
    whole = path.read_bytes()
    for length in range(1, len(whole), 5):
        path.write_bytes(whole[:length])
        assert_refused(path, "truncated|not a|missing|no key")


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_damage_to_a_mat_file_never_crashes(tmp_path, options):
    path, rng, refused = tmp_path / "a.mat", np.random.default_rng(0), 0
    scipy.io.savemat(path, {"M": scipy.sparse.csc_array(M), "q": q}, **options)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for position in range(whole.size):
        content = whole.copy()
        content[position] = rng.integers(256)
        path.write_bytes(content.tobytes())
        try:
            assert dense(read_archive(path).problem.M).shape == (3, 3)
        except InputError:
            refused += 1
    assert refused > 20


COORDINATES = """%%MatrixMarket matrix coordinate real general
% café
3 3 6
1 1 200
2 1 3
1 2 1
2 2 1e2
2 3 2.0
3 3 7
"""


@pytest.fixture
def read_matrix(tmp_path):
    scipy.io.mmwrite(tmp_path / "q.mtx", q[:, None])
    return lambda path: read_matrix_and_vector(path, tmp_path / "q.mtx").problem


@pytest.mark.parametrize("store", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("matrix", [M, P, M - M.T, M.astype(np.uint32)])
def test_matrix_market_as_scipy_writes_it(tmp_path, read_matrix, store, matrix):
    scipy.io.mmwrite(tmp_path / "M.mtx", store(matrix))
    assert_problem(read_matrix(tmp_path / "M.mtx"), LCP, M=matrix.astype(float), q=q)


@pytest.mark.parametrize(
    "content",
    [
        COORDINATES.replace("\n", "\r\n").encode("utf-8-sig"),
        COORDINATES.replace("\n", "\r").encode("cp1252"),
        COORDINATES.replace("\n", " \n\n").replace(" ", "\t").encode("utf-16"),
        COORDINATES.upper().replace("1E2", "1.0D+02").rstrip().encode(),
    ],
)
def test_matrix_market_as_people_save_it(tmp_path, read_matrix, content):
    (tmp_path / "M.MTX").write_bytes(content)
    assert_problem(read_matrix(tmp_path / "M.MTX"), LCP, M=M)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("%%MatrixMarket", "", "no Matrix Market banner"),
        ("real", "complex", "complex"),
        ("general", "symmetric", "holds both"),
        ("3 3 7\n", "", "declares 6 entries.* has 5.*truncated"),
        ("3 3 6", "3 3 5", "Mend the size line"),
        ("3 3 6", "3 3", "line 3 must give"),
        ("3 3 6", "3 3 9999999999", "past the limit"),
        ("3 3 6", "9999999999 3 6", "past the limit"),
        ("2.0", "2,5", "line 8 .*decimal point"),
        ("2 1 3", "0 1 3", "line 5.*from 1"),
        ("2 1 3", "2 4 3", "line 5.*no position"),
    ],
)
def test_bad_matrix_market_is_refused(tmp_path, read_matrix, old, new, cause):
    (tmp_path / "M.mtx").write_text(COORDINATES.replace(old, new), encoding="utf-8")
    assert_refused(tmp_path / "M.mtx", cause, read_matrix)


def test_matlab_files_match_their_clean_copies(data_folder):
    paths = sorted((data_folder / "files").glob("*.mat"))
    assert paths
    for path in paths:
        saved = read_archive(path)
        clean = read_archive(data_folder / "qp" / "maros_meszaros" / f"{path.stem}.npz")
        fields = {name: dense(value) for name, value in vars(clean.problem).items()}
        assert_problem(saved.problem, QP, **fields)
        ones = Point(np.ones_like(clean.problem.q))
        assert saved.objective(ones) == pytest.approx(clean.objective(ones), rel=1e-12)


def test_every_public_problem_is_read(data_folder):
    for folder, kind in (("lcp", LCP), ("qp", QP)):
        kinds = {type(read_archive(path).problem) for path in (data_folder / folder).rglob("*.npz")}
        assert kinds == {kind}
