// Chemical symbols and atomic numbers.
#pragma once

#include <string>

namespace apserver {

// Returns 0 for what is no chemical symbol.
int atomic_number(const std::string& symbol);
std::string symbol_of(int number);

}  // namespace apserver
