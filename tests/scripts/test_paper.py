import numpy as np
import pytest
from scipy import sparse

from scripts.paper import attacks
from scripts.paper.__main__ import main
from scripts.paper.measure import spread
from scripts.paper.static import Point, advantages
from scripts.paper.tensor_cur import tensor_cur, unfold
from tests.support.dense_ctd import squared_error


def test_prints_every_table_and_draws_the_plot(tmp_path, capsys):
    counts = np.zeros((100, 1000, 8))  # the paper's rule needs new victims, and an R short of full rank
    counts[:, -4:] = np.random.default_rng(0).poisson(0.3, (100, 4, 8))
    tensor = sparse.coo_array(counts)
    np.savetxt(tmp_path / "made.tns", np.column_stack([np.array(tensor.coords).T + 1, tensor.data]), "%d")
    plot = tmp_path / "plots" / "sweep.png"
    main([str(tmp_path), "--samples=5", "--repeats=1", "--traffic=made", f"--plot={plot}"])
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.startswith("| made |") for line in lines) == 5
    heaviest_single_attack = next(line for line in lines if line.startswith("| 1 |")).split("|")[-2]
    assert "(1.00, " in heaviest_single_attack  # its recall
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_attacks_can_be_left_out(tmp_path, capsys):
    (tmp_path / "caida.tns").write_text("".join(f"{step} 1 {step} 1\n" for step in range(1, 6)))
    main([str(tmp_path), "--samples=2", "--repeats=1", "--no-attacks", f"--plot={tmp_path / 'sweep.png'}"])
    printed = capsys.readouterr().out
    assert printed.count("| caida |") == 5
    assert "F1" not in printed


def test_the_baseline_converges_on_a_low_rank_tensor_and_measures_itself_rightly():
    rng = np.random.default_rng(0)
    tensor = sparse.coo_array(np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 12, 3))))
    coarse, fine = (tensor_cur(tensor, samples, seed=0) for samples in (10, 300))
    error = squared_error(unfold(tensor).toarray(), coarse.fibers @ coarse.U @ coarse.slabs)
    assert coarse.relative_error(tensor) == pytest.approx(error)
    assert fine.relative_error(tensor) < 0.02 < error


def test_the_baseline_is_not_charged_for_samples_that_gain_it_nothing():
    cur = [Point(10, 0.9, 1, 1), Point(100, 0.5, 4, 10), Point(1000, 0.49, 400, 1000)]
    ctd = [Point(10, 0.4, 2, 2), Point(100, 0.1, 3, 3), Point(1000, 0.0, 5, 4)]
    assert advantages(ctd, cur) == ["100", "5×", "2×", "5×"]


def test_a_figure_shows_its_range_so_that_no_bad_seed_hides():
    assert spread([0.00002, 0.19, 0.0003]) == "0.0003 (0.00002–0.19)"
    assert spread([1.5, 1.5], 1000) == "1,500"


def test_scores_are_pooled_over_trials():
    assert attacks.score([({"a", "b"}, {"a", "x"}), ({"c", "d"}, set())]) == (1 / 4, 1 / 2, 1 / 3)
