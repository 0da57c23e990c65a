import os
from pathlib import Path

import hypothesis

import whdg_fenicsx  # noqa: F401  (before the tests' own imports of DOLFINx)

# The meshes are small, so optimising the generated code would cost more time than it saves.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")
