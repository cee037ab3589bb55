// The server names atoms by their index in a request, and LAMMPS's users know them by ID.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace apserver {

// Replaces the indices in "atom 3", "atoms 3 and 4" and "atom 3, 4, 5", as atom_names.py does.
std::string with_ids(const std::string& message, const std::vector<int64_t>& ids);

}  // namespace apserver
