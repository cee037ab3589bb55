// Under pair_style hybrid/overlay, styles with the keyword `only` are parts of one potential. The
// first leads: it has the simulation and the reference, so that the server knows that a correction
// follows on the fast part.
#include <algorithm>
#include <map>
#include <mutex>

#include "pair_apserver.h"

namespace apserver {
namespace {

std::map<const LAMMPS_NS::LAMMPS*, std::vector<PairApserver*>>
    styles_by_lammps;  // the eldest first
std::mutex styles_turn;

std::vector<PairApserver*> styles_of(const LAMMPS_NS::LAMMPS* lammps) {
    const std::lock_guard lock(styles_turn);
    const auto found = styles_by_lammps.find(lammps);
    return found == styles_by_lammps.end() ? std::vector<PairApserver*>{} : found->second;
}

}  // namespace

void PairApserver::enrol() {
    const std::lock_guard lock(styles_turn);
    styles_by_lammps[lmp].push_back(this);
}

void PairApserver::withdraw() {
    const std::lock_guard lock(styles_turn);
    auto& styles = styles_by_lammps[lmp];
    styles.erase(std::remove(styles.begin(), styles.end(), this), styles.end());
    if (styles.empty()) styles_by_lammps.erase(lmp);
}

bool PairApserver::is_eldest() const { return styles_of(lmp).front() == this; }

void PairApserver::find_leader() {
    std::vector<PairApserver*> parts;
    for (PairApserver* other : styles_of(lmp)) {
        const bool is_alike = other->address == address && other->numbers == numbers;
        if (other == this || (is_alike && part != WHOLE && other->part != WHOLE)) {
            parts.push_back(other);
        }
    }
    leader = parts.front();
    has_correction = std::any_of(parts.begin(), parts.end(),
                                 [](const PairApserver* each) { return each->part == CORRECTION; });
}

PairApserver* PairApserver::sole_leader(const LAMMPS_NS::LAMMPS* lammps) {
    const std::vector<PairApserver*> styles = styles_of(lammps);
    for (PairApserver* each : styles) {
        each->find_leader();
        if (each->leader != styles.front()) return nullptr;
    }
    return styles.empty() ? nullptr : styles.front();
}

}  // namespace apserver
