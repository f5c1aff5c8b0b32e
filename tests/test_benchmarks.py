"""A benchmark resumes from its finished cases."""

from benchmarks import tools


def test_a_finished_case_is_kept_for_the_code_that_made_it(tmp_path, monkeypatch):
    asked = []

    def square(number):
        asked.append(number)
        return number**2

    def cube(number):
        return number**3

    monkeypatch.setenv("BENCHMARK_CACHE", str(tmp_path))
    assert [tools.kept(square, x) for x in (2, 3, 2)] == [4, 9, 4]
    assert (tools.kept(cube, 2), asked) == (8, [2, 3])
    monkeypatch.setattr(tools, "_digest_of_the_code", lambda: "changed")
    assert (tools.kept(square, 2), asked) == (4, [2, 3, 2])
