"""The CMakeLists.txt beside the code."""

from pathlib import Path

NAME = "CMakeLists.txt"

_MARK = "# Written by `rmpc codegen`, which writes it again unless you remove this line."
_LIBRARY = """
add_library({0} {0}.c)
target_include_directories({0} PUBLIC "${{CMAKE_CURRENT_SOURCE_DIR}}")
target_compile_features({0} PRIVATE c_std_99)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang" AND NOT MSVC)
    target_compile_options({0} PRIVATE -fno-math-errno)
    target_link_libraries({0} PUBLIC m)
endif()
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
    enable_testing()
    add_executable({0}_selftest {0}_selftest.c)
    target_link_libraries({0}_selftest PRIVATE {0})
    add_test(NAME {0}_selftest COMMAND {0}_selftest)
endif()
"""


def is_ours(folder: Path) -> bool:
    """Tell whether the file may be written: a folder such as `.` may hold the user's own."""
    try:
        return not (folder / NAME).is_file() or (folder / NAME).read_bytes().startswith(
            _MARK.encode()
        )
    except OSError:
        return False


def cmake_lists(folder: Path, prefix: str) -> str:
    """Return a library for each controller of a folder, and its test if it is built on its own."""
    found = {path.name.removesuffix("_selftest.c") for path in folder.glob("*_selftest.c")}
    others = {name for name in found if name.isidentifier() and (folder / f"{name}.c").is_file()}
    prefixes = sorted({prefix, *others})
    head = f"{_MARK}\ncmake_minimum_required(VERSION 3.13)\nproject({prefixes[0]} LANGUAGES C)\n"
    return head + "".join(map(_LIBRARY.format, prefixes))
