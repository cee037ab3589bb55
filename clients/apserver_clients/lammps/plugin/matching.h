// Which atom is which, after commands between two runs have moved, removed or renumbered some.
#pragma once

#include <optional>

#include "frame.h"

namespace apserver {

Origins match_by_id(const Frame& before, const Frame& now);

// Goes by ID, or by place where the atoms have been renumbered, as `reset_atoms id` and
// `delete_atoms` do. Returns nothing if `now` is another structure.
std::optional<Origins> match(const Frame& before, const Frame& now);

}  // namespace apserver
