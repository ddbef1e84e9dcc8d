#!/usr/bin/env python3
"""The circle check on crates made for the purpose."""

import subprocess
import tempfile
import unittest
from pathlib import Path


def check(files: dict[str, str]) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as crate:
        for name, text in ({"lib.rs": ""} | files).items():
            path = Path(crate, "src", name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        command = [str(Path(__file__).with_name("circles.py")), crate]
        return subprocess.run(command, capture_output=True, text=True, check=False)


class Circles(unittest.TestCase):
    def test_a_circle_fails_however_the_import_is_written(self) -> None:
        for way in [
            "use crate::a::A;",
            "use super::{a::{self, A as Other}, c};",
            "use crate::a::*;",
            "use crate::{Renamed, C};",
            "fn f() { crate::A::new(); }",
            "const QUOTE: char = '\"'; use crate::a;",
            "mod inner { use super::super::a::A; }",
        ]:
            with self.subTest(way):
                lib = "pub use a::*; pub use a::A as Renamed;"
                a, c = "use crate::c::C; pub struct A;", "use crate::b::B; pub struct C;"
                result = check({"lib.rs": lib, "a.rs": a, "b.rs": f"{way} pub struct B;", "c.rs": c})
                self.assertEqual(result.returncode, 1)
                self.assertIn("a.rs uses crate::c::C", result.stderr)

    def test_kin_tests_comments_and_strings_make_no_circle(self) -> None:
        b = """// use crate::a::A;
            pub struct B; const TEXT: &str = r#"" crate::a::A"#;
            #[cfg(test)] mod tests { use crate::a::A; }"""
        a = "mod child; use child::Child; use crate::b::B; pub struct A;"
        result = check({"a/mod.rs": a, "a/child.rs": "use super::A; pub struct Child;", "b.rs": b})
        self.assertEqual((result.returncode, result.stderr), (0, ""))


if __name__ == "__main__":
    unittest.main()
