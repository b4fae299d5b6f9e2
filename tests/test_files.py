"""The readers of data files. Nothing here solves."""

import io
import logging
import pickle
import struct
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxhcp
from jaxhcp import HLCP, LCP, QP, Point
from jaxhcp._files import read_archive, read_matrix_and_vector
from jaxhcp._files.errors import InputError

M = np.array([[200.0, 1, 0], [3, 100, 2], [0, 0, 7]])
P = np.array([[4.0, 1, 0], [1, 3, 0], [0, 0, 2]])
A = np.array([[1.0, 1, 0], [0, 2, 5]])
q = np.array([1.0, 20, 3])
low, high = np.array([1.0, 0]), np.array([1.0, 9])


def save_v73(path, arrays):
    """As MATLAB does: HDF5 after a header, with the axes reversed and the class beside each."""

    def write(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field in value.items():
                write(node, *field)
        elif scipy.sparse.issparse(value):
            node, value = group.create_group(name), value.tocsc()
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["ir"], node["data"] = value.indices.astype(np.uint64), value.data
        elif isinstance(value, str):
            codes = np.uint16([[ord(letter)] for letter in value])
            node, kind = group.create_dataset(name, data=codes), "char"
        elif not np.size(value):
            node = group.create_dataset(name, data=np.uint64([0, 0]))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for variable in arrays.items():
            write(file, *variable)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture
def save_as(tmp_path):
    def save_as(form, /, **arrays):
        path = tmp_path / f"données du modèle.{'NPZ' if form == 'npz' else 'MAT'}"
        if form == "npz":
            with path.open("wb") as stream:
                np.savez(stream, **arrays)
            return path
        arrays = {name: [] if value is None else value for name, value in arrays.items()}
        if form == "v7.3":
            save_v73(path, arrays)
        else:
            scipy.io.savemat(path, arrays, do_compression=form == "v7", appendmat=False)
        return path

    return save_as


@pytest.fixture(params=["npz", "v6", "v7.3"])
def save(request, save_as):
    return lambda **arrays: save_as(request.param, **arrays)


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
    ("arrays", "notes"),
    [
        ({"P": P, "q": q, "A": A, "l": low, "u": high, "r": 5, "m": 2, "n": 3}, ["Skipped m, n."]),
        (
            {"p": P, "Q": q, "a": A, "Lower": low, "UPPER": high, "constant": 5, "m": 2, "r": M},
            ["Skipped m, r."],
        ),
        ({**csc_parts("P", P), **csc_parts("A", A), "q": q, "l": low, "upper": high, "r": 5}, []),
    ],
)
def test_every_spelling_of_a_qp_reads_the_same(save, arrays, notes):
    reading = read_archive(save(**arrays))
    assert_problem(reading.problem, QP, P=P, q=q, A=A, lower=low, upper=high)
    assert reading.objective(Point(q)) == q @ P @ q / 2 + q @ q + 5
    assert list(reading.notes) == notes


ROW, I3, NO = np.array([[1.0, -1, 2]]), np.eye(3), np.inf
BELOW, EQUAL = (A, [-NO, -NO], high), (ROW, [4], [4])
BOX, FLOOR = (I3, -q, q), (I3, [0, 0, 0], [NO] * 3)
QPSOLVERS = dict(P=P, q=q, G=None, h=None, A=None, b=None, lb=None, ub=None)


@pytest.mark.parametrize(
    ("arrays", "curvature", "blocks"),
    [
        (dict(QPSOLVERS, G=A, h=high, A=ROW, b=4, lb=-q, ub=q), P, [EQUAL, BELOW, BOX]),
        (dict(QPSOLVERS, A=ROW[0], b=[4]), P, [EQUAL]),
        (dict(QPSOLVERS, P=None, lb=np.zeros(3)), 0 * P, [FLOOR]),
        (dict(H=P, f=q, A=A, b=high, Aeq=ROW, beq=4, lb=-q, ub=q), P, [BELOW, EQUAL, BOX]),
        (dict(H=P, f=q, A=A, b=high), P, [BELOW]),
        (dict(H=P, f=q, Aineq=A, bineq=high, Aeq=[], beq=[], lb=0, x0=q), P, [BELOW, FLOOR]),
        (dict(f=q, A=A, b=high), 0 * P, [BELOW]),
        (dict(c=q, A_ub=A, b_ub=high, A_eq=ROW, b_eq=4), 0 * P, [BELOW, EQUAL, FLOOR]),
        (dict(c=q, A_eq=ROW, b_eq=4, bounds=np.c_[-q, q], p=2), 0 * P, [EQUAL, BOX]),
        (dict(c=q, A_ub=A, b_ub=high, bounds=(0, np.nan)), 0 * P, [BELOW, FLOOR]),
        (dict(c=q, G=A, h=high), 0 * P, [BELOW]),
        (dict(Q=P, c=q, A_ub=A, b_ub=high), P, [BELOW]),
        (dict(P=P, q=q, A_ub=A, b_ub=high), P, [BELOW]),
        (dict(P=P, q=q, A_eq=ROW, b_eq=4), P, [EQUAL]),
        (dict(P=P, q=q, Ain=A, bin=high), P, [BELOW]),
        (dict(P=P, q=q, A=A, b=high, Aeq=ROW, beq=4), P, [BELOW, EQUAL]),
        (dict(P=P, q=q, xl=-q, xu=q), P, [BOX]),
        (dict(H=P, g=q, a=A, uba=high, lbx=-q, ubx=q), P, [BELOW, BOX]),
        (dict(P=np.triu(P), q=q, A=A, u=high), P, [BELOW]),
        (dict(csc_parts("P", np.triu(P)), q=q, A=A, l=-1e30, u=high), P, [BELOW]),
        (dict(csc_parts("G", A), P=P, q=q, h=high, lb=0), P, [BELOW, FLOOR]),
    ],
)
def test_qps_in_the_names_of_other_solvers(save, arrays, curvature, blocks):
    problem = read_archive(save(**arrays)).problem
    rows, lower, upper = map(np.concatenate, zip(*blocks, strict=True))
    assert_problem(problem, QP, P=curvature, q=q, A=rows)
    assert (problem.lower == lower).all() and (problem.upper == upper).all()


def test_an_lp_of_one_unknown_is_no_hlcp(save):
    problem = read_archive(save(**dict(QPSOLVERS, P=None, q=1, A=2, b=3))).problem
    assert_problem(problem, QP, lower=np.array([3.0]), upper=np.array([3.0]))


def test_none_in_linprogs_bounds_is_read_without_unpickling(save_as, monkeypatch):
    bounds = np.array([(0, None), (None, 2.5), (-70000, 300)], order="F")
    path = save_as("npz", c=q, A_ub=None, b_ub=None, bounds=bounds)
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    lower, upper = np.array([[0, -NO, -70000], [NO, 2.5, 300]])
    assert_problem(read_archive(path).problem, QP, A=I3, lower=lower, upper=upper)


@pytest.mark.parametrize("value", [scipy.sparse.csc_matrix(A), {"rows": [None]}, [None], "text"])
def test_another_object_is_never_taken_for_none(save_as, value):
    G = np.empty((), object)
    G[()] = value
    assert_refused(save_as("npz", **dict(QPSOLVERS, G=G, h=high)), "G is a pickled")


def test_an_lcp_takes_the_usual_names_of_bounds(save):
    for lower, upper in (("lo", "hi"), ("xl", "xu"), ("lbx", "ubx")):
        problem = read_archive(save(M=M, q=q, **{lower: -q, upper: q})).problem
        assert_problem(problem, LCP, lower=-q, upper=q)


def test_every_key_is_accounted_for(save):
    path = save(H=P, f=q, A=A, b=high, Aeq=ROW, beq=4, UB=q, lb=[], r=1, Sigma=P, by="me", mu=q)
    reading = read_archive(path)
    assert reading.account == (
        "Read as the QP: minimise x'H x/2 + f'x + r subject to A x <= b, Aeq x = beq, x <= UB."
    )
    assert reading.notes == ["Skipped Sigma, by, mu."]


@pytest.mark.parametrize("form", ["v6", "v7", "v7.3"])
def test_a_matlab_struct(save_as, form):
    fields = dict(H=scipy.sparse.csc_array(P), f=q, Aineq=A, bineq=high, Aeq=[], solver="quadprog")
    fields["options"] = {"ConstraintTolerance": 1e-8}
    multipliers = {"lower": q, "upper": q, "ineqlin": high}
    reading = read_archive(save_as(form, problem=fields, n=3, **{"lambda": multipliers}))
    assert_problem(reading.problem, QP, P=P, q=q, A=A, upper=high)
    assert "problem.Aineq x <= problem.bineq" in reading.account
    assert "problem.solver" in reading.notes[0] and "lambda.lower" in reading.notes[0]
    assert_problem(read_archive(save_as(form, s={"M": M, "q": q})).problem, LCP, M=M, q=q)
    assert_refused(save_as(form, one=fields, two=fields), "one and two each hold a problem")
    assert_refused(save_as(form, problem=fields, lb=q), "lb may belong")
    assert_refused(save_as(form, H=P, f=q, con={"A": A, "b": high}), "con.A, con.b may belong")


def test_v73_files(save_as, tmp_path, monkeypatch):
    path = save_as("v7.3", P=scipy.sparse.csc_array((3, 3)), q=q, A=scipy.sparse.csc_array(A), l=0)
    assert_problem(read_archive(path).problem, QP, P=0 * P, A=A)
    with h5py.File(path, "r+") as file:
        file["u"] = h5py.ExternalLink(str(tmp_path / "other.mat"), "u")
    assert_refused(path, "u is a link")
    monkeypatch.setitem(sys.modules, "h5py", None)
    assert_refused(path, r"jaxhcp\[hdf5\].*'-v7'")


def test_labelled_parts(save):
    def parts(name, matrix):
        return csc_parts(name, matrix.T) | {f"{name}_shape": matrix.shape}

    reading = read_archive(save(**parts("M", M), M_format="csr", q=q))
    assert_problem(reading.problem, LCP, M=M)
    assert not reading.notes
    assert_problem(read_archive(save(**parts("A", A), P=P, q=q, u=1)).problem, QP, A=A)
    rows, columns = M.nonzero()
    path = save(M_row=rows, M_col=columns, M_data=M[rows, columns], M_shape=M.shape, q=q)
    assert_problem(read_archive(path).problem, LCP, M=M)
    assert_refused(save(**parts("M", M), M_format="lil", q=q), "M_format names no sparse format")


def test_read_gives_python_the_problem_and_what_was_done(save, caplog):
    with caplog.at_level(logging.INFO, "jaxhcp"), pytest.warns(UserWarning, match="Skipped age"):
        problem, start = jaxhcp.read(str(save(M=M, q=q, age=3)))
    assert_problem(problem, LCP, M=M, q=q)
    assert start is None and "0 <= x, complementary to M x + q" in caplog.text
    with pytest.raises(ValueError, match="the key q is missing"):
        jaxhcp.read(save(M=M))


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
        ({"M": M, "q": q, "L": 2}, "L was read as the lower bound"),
        ({"M": M, "q": q, "boundary": q}, "Skipped boundary"),
        ({"P": P, "q": q, "h": 0.1}, "Skipped h"),
        ({"P": np.triu(P), "q": q, "A": A, "l": low}, "upper triangle, which was mirrored"),
        ({"c": q, "A_ub": A, "b_ub": high}, "x >= 0 as in linprog"),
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
        ({"M": M, "P": P, "q": q}, "given by P with q or by M with q"),
        ({"M": M, "q": M}, "row or a column"),
        ({"M": A, "q": q}, r"M has shape \(2, 3\)"),
        ({"M": M * 1j, "q": q}, "complex"),
        ({"M": M, "q": "abc"}, "text|char"),
        ({"M": M, "q": q, "l": q, "lower": -q}, "l and lower both give lower"),
        ({"M": M, "q": q, "u": high}, "u has 2 entries"),
        ({"A": M, "B": M, "q": q, "upper": q}, "HLCP has no bounds"),
        ({"P": np.triu(P), "q": q}, "one triangle"),
        ({**csc_parts("P", np.tril(P)), "q": q}, "one triangle"),
        ({"P": np.triu(P), "q": q, "G": A, "h": high}, "one triangle"),
        ({"P": np.tril(P), "q": q, "A": A, "u": high}, "one triangle"),
        ({"P": P, "q": q, "A": A}, "l and u .* are missing"),
        ({"P": P, "q": q, "A": A, "b": high}, "Ax = b, .* or Ax <= b"),
        ({"c": q, "A": A, "b": high}, "Ax = b, .* or Ax <= b"),
        ({"H": P, "f": q, "A": A, "b": high, "G": A, "h": high}, "Ax = b, .* or Ax <= b"),
        ({"P": P, "q": q, "A": A, "b": high, "l": low}, "A has both b and"),
        ({"P": P, "q": q, "A": A.T, "l": low}, "A has shape"),
        ({"P": P, "q": q, "C": A, "d": high}, "C, d may belong"),
        ({"P": P, "q": q, "C": P, "l": q}, "C may belong"),
        ({"P": P, "q": q, "W": A, "z": high}, "W, z may belong"),
        ({"P": P, "q": q, "G": A}, "G may belong"),
        ({"P": P, "q": q, "beq": high, "Aeq": []}, "beq may belong"),
        ({**csc_parts("C", A), "P": P, "q": q}, "C_data, .* may belong"),
        ({"f": q, "A": A, "b": high, "intcon": 1}, "intcon may belong"),
        ({"c": q, "hessian": P}, "hessian may belong"),
        ({"H": A, "f": q}, r"H has shape \(2, 3\)"),
        ({"c": q, "bounds": M}, "bounds has shape"),
        ({"M": M, "q": q, "upper_bound": q}, "upper_bound may belong"),
        ({"M": M, "q": q, "l": q, "LB": -q}, "LB may belong"),
        ({"M": M, "q": q, "G": A, "h": high}, "G, h may belong"),
        ({"A": M, "B": M, "q": q, "ub": q}, "HLCP has no bounds.* ub"),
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
        "new.mat": (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "v7.3.*truncated"),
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
    for length in range(1, len(whole), max(5, len(whole) // 200)):
        path.write_bytes(whole[:length])
        assert_refused(path, "truncated|not a|missing|no key")


@pytest.mark.parametrize(
    ("options", "is_struct"),
    [({}, False), ({"do_compression": True}, False), ({"format": "4"}, False), ({}, True)],
)
def test_damage_to_a_mat_file_never_crashes(tmp_path, options, is_struct):
    path, rng, refused = tmp_path / "a.mat", np.random.default_rng(0), 0
    arrays = {"M": scipy.sparse.csc_array(M), "q": q}
    scipy.io.savemat(path, {"s": arrays} if is_struct else arrays, **options)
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
        COORDINATES.replace("2.0", "+.2e1 % a comment").encode(),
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
        ("2.0", "2.0.5", "line 8 must hold"),
        ("2.0", "2e", "line 8 must hold"),
        ("2.0", "2 0", "line 8 must hold"),
        ("2 1 3", "2 99999999999 3", "line 5.*no position"),
        ("2 1 3", "0 1 3", "line 5.*from 1"),
        ("2 1 3", "2 4 3", "line 5.*no position"),
    ],
)
def test_bad_matrix_market_is_refused(tmp_path, read_matrix, old, new, cause):
    (tmp_path / "M.mtx").write_text(COORDINATES.replace(old, new), encoding="utf-8")
    assert_refused(tmp_path / "M.mtx", cause, read_matrix)


def test_a_matrix_market_pattern(tmp_path, read_matrix):
    banner = "%%MatrixMarket matrix coordinate pattern symmetric"
    (tmp_path / "M.mtx").write_text(f"{banner}\n3 3 2\n2 1\n3 3")
    assert_problem(read_matrix(tmp_path / "M.mtx"), LCP, M=np.eye(3)[[1, 0, 2]])


@pytest.mark.parametrize("rows", [10**8, 10**8 - 1, 10**7])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_tiny_files_of_a_huge_size_are_refused_before_memory_is_spent(tmp_path, rows, symmetry):
    banner = "%%MatrixMarket matrix coordinate real"
    (tmp_path / "M.mtx").write_text(f"{banner} {symmetry}\n{rows} {rows} 1\n2 1 1\n")
    (tmp_path / "q.mtx").write_text(f"{banner} general\n{rows} 1 1\n1 1 -1\n")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"declares {rows:,} rows.* only [23] numbers"):
            jaxhcp.read(tmp_path / "M.mtx", tmp_path / "q.mtx")
        assert tracemalloc.get_traced_memory()[1] < rows
    finally:
        tracemalloc.stop()


def test_a_nearly_empty_vector_may_be_as_long_as_a_full_diagonal(tmp_path):
    n = 2 * 10**6
    M, q = scipy.sparse.eye_array(n), scipy.sparse.coo_array(([1.0], ([5], [0])), shape=(n, 1))
    for name, array in (("M", M), ("q", q)):
        scipy.sparse.save_npz(tmp_path / name, array, compressed=False)
    assert jaxhcp.read(tmp_path / "M.npz", tmp_path / "q.npz")[0].q.nonzero() == ([5],)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
def test_a_matrix_that_scipy_saved(tmp_path, form):
    matrix = np.kron(M, [[1, 2], [0, 3]])
    stored = scipy.sparse.bsr_array(matrix, blocksize=(2, 3)).asformat(form)
    scipy.sparse.save_npz(tmp_path / "M.npz", stored)
    np.save(tmp_path / "q.npy", np.arange(6))
    problem, _ = jaxhcp.read(tmp_path / "M.npz", tmp_path / "q.npy")
    assert_problem(problem, LCP, M=matrix, q=np.arange(6.0))
    assert_refused(tmp_path / "M.npz", "name the file of q after it")


def test_npy_files(tmp_path, read_matrix):
    path = tmp_path / "M.npy"
    np.save(path, np.asfortranarray(M, np.uint8))
    assert_problem(read_matrix(path), LCP, M=M)
    path.write_bytes(path.read_bytes()[:-1])
    assert_refused(path, "truncated", read_matrix)
    np.save(path, scipy.sparse.csr_array(M))
    assert_refused(path, "pickled", read_matrix)


TABLE = "200,1,0\n3,1e2,2.5\n0,0,-7\n"


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (TABLE.encode(), None),
        (TABLE.replace("\n", ",\r\n").encode("utf-8-sig") + b",,,\r\n", None),
        (TABLE.replace(",", "\t").replace("-", "\u2212").encode("utf-16"), None),
        (f"# by savetxt\n{TABLE}".replace(",", "   ").encode(), None),
        (b'"200", "1", "0"\n\n3, 1D+02, 2.5\n0, 0, -7', None),
        (TABLE.replace(",", ";").replace(".", ",").encode(), "commas were read as decimal points"),
        (f"Coûts; 2e essai\na,b,c\n{TABLE}".encode("cp1252"), "above line 3 was skipped"),
        (b",0,1,2\n0,200,1,0\n1,3,100,2.5\n2,0,0,-7\n", "first column was skipped"),
        (b'good,a,b,c\n"a; b",200,1,0\nb,3,100,2.5\n"c; d",0,0,-7\n', "first column was skipped"),
    ],
)
def test_csv_as_people_save_it(tmp_path, content, note):
    (tmp_path / "M.CSV").write_bytes(content)
    (tmp_path / "q.txt").write_text("1\n20\n3\n")
    reading = read_matrix_and_vector(tmp_path / "M.CSV", tmp_path / "q.txt")
    expected = np.array([[200, 1, 0], [3, 100, 2.5], [0, 0, -7]])
    assert_problem(reading.problem, LCP, M=expected, q=q)
    assert note in " ".join(reading.notes) if note else not reading.notes


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TABLE.replace("1e2", ""), "line 2 must hold only numbers"),
        (TABLE.replace("200", ""), "shape .* above line 2 was skipped"),
        (TABLE.replace("200", "2OO"), "line 1 must hold only numbers, not '2OO'"),
        (TABLE.replace("2.5", "2,5"), "line 2 has 4 cells, but line 1 has 3"),
        (TABLE.replace("2.5", '"2,500"'), "thousands or decimals"),
        (TABLE.replace(",", ";").replace("200", "0,2"), "line 2 .* not '2.5'"),
        ("0,1,2\n" + TABLE, r"shape \(4, 3\)"),
        ("a,b,c\n", "no numbers"),
    ],
)
def test_bad_csv_is_refused(tmp_path, read_matrix, content, cause):
    (tmp_path / "M.csv").write_text(content)
    assert_refused(tmp_path / "M.csv", cause, read_matrix)


def test_matlab_files_match_their_clean_copies(data_folder):
    paths = sorted((data_folder / "files").glob("*.mat"))
    assert paths
    for path in paths:
        saved = read_archive(path)
        clean = read_archive(data_folder / "qp" / "maros_meszaros" / f"{path.stem}.npz")
        fields = {name: dense(value) for name, value in vars(clean.problem).items()}
        assert_problem(saved.problem, QP, **fields)
        origin = Point(np.zeros_like(clean.problem.q))
        assert saved.objective(origin) == clean.objective(origin)
        ones = Point(np.ones_like(clean.problem.q))
        assert saved.objective(ones) == pytest.approx(clean.objective(ones), rel=1e-12)


def test_every_public_problem_is_read(data_folder):
    for folder, kind in (("lcp", LCP), ("qp", QP)):
        kinds = {type(read_archive(path).problem) for path in (data_folder / folder).rglob("*.npz")}
        assert kinds == {kind}
