// The parts of the mixed potential, as the keyword `only` names them.
#pragma once

#include <cstdint>

namespace apserver {

enum Part : int32_t { WHOLE, FAST, PRECISE, CORRECTION };

constexpr const char* PART_NAMES[] = {"", "fast", "precise", "correction"};

}  // namespace apserver
