// A reference structure in extended XYZ, as apserver-lammps writes it for `fix apserver`.
#pragma once

#include <string>

#include "frame.h"

namespace apserver {

Frame read_reference(const std::string& path);
// Writes every digit, so that reading the file gives the same pairs.
void write_reference(const std::string& path, const Frame& reference);

}  // namespace apserver
