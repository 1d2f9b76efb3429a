"""Rerun the papers' results and rewrite the tables at the end of docs/papers.md."""

from importlib import import_module
from pathlib import Path

from fermloop.cli.verify import PAPERS
from fermloop.verify.verdict import judge

PAGE = Path(__file__).parent.parent / "docs" / "papers.md"
MARK = "<!-- benchmarks/papers.py writes the rest of this page. -->"


def main() -> None:
    lines = [PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK]
    for paper, source in PAPERS.items():
        lines += ["", f"### {paper}: {source}", ""]
        lines += ["| check | figure | published | source | ours | verdict |", "|---" * 6 + "|"]
        for check in import_module(f"fermloop.verify.{paper}").CHECKS:
            for row, v in enumerate(judge(check)):
                cells = ("" if row else v.check, v.figure, v.published, v.source, f"{v.ours:.6g}")
                lines.append(f"| {' | '.join(cells)} | {'met' if v.met else '**missed**'} |")
    PAGE.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
