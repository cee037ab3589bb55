// How the reference structure outlives a pair style: in restart files, and when an input gives
// pair_style again.
#include <map>
#include <mutex>

#include "failure.h"
#include "pair_apserver.h"

namespace apserver {
namespace {

constexpr int64_t RESTART_FORMAT = 1;

struct RestartHeader {
    int64_t format;
    double cutoff;
    uint64_t size;  // of the lineage that follows
};

// pair_style hybrid makes its parts anew each time, also just after read_restart.
std::map<const LAMMPS_NS::LAMMPS*, Lineage> bequests;
std::mutex bequests_turn;

}  // namespace

void PairApserver::inherit_lineage() {
    const std::lock_guard lock(bequests_turn);
    if (auto left = bequests.extract(lmp)) lineage = std::move(left.mapped());
}

// What follows `clear` must not depend on what came before. LAMMPS has dropped `update` by then.
void PairApserver::bequeath_lineage() {
    const std::lock_guard lock(bequests_turn);
    if (update && !lineage.is_empty()) bequests[lmp] = std::move(lineage);
}

void PairApserver::write_restart(FILE* file) { write_restart_settings(file); }

// Commands that need no forces, such as write_data, work before the pair lines are given again.
void PairApserver::read_restart(FILE* file) {
    read_restart_settings(file);
    allocate();
}

void PairApserver::write_restart_settings(FILE* file) {
    const std::string bytes = lineage.packed();
    const RestartHeader header{RESTART_FORMAT, cutoff, bytes.size()};
    fwrite(&header, sizeof header, 1, file);
    fwrite(bytes.data(), 1, bytes.size(), file);
}

void PairApserver::read_restart_settings(FILE* file) {
    on_first_rank([&] {
        RestartHeader header{};
        if (fread(&header, sizeof header, 1, file) != 1 || header.format != RESTART_FORMAT) {
            throw Failure("the restart file is damaged, or from a later apserver. Upgrade.");
        }
        std::string bytes(header.size, '\0');
        bytes.resize(fread(bytes.data(), 1, bytes.size(), file));
        lineage = Lineage::unpacked(bytes);
        cutoff = header.cutoff;
    });
    MPI_Bcast(&cutoff, 1, MPI_DOUBLE, 0, world);
}

}  // namespace apserver
