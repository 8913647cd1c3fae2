"""What carries the generated code into other tools: a build for CMake, and an FMU."""
