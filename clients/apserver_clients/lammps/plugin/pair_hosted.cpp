// The pair style's calls to a host.
#include <sstream>

#include "atom.h"
#include "error.h"

#include "pair_apserver.h"

namespace apserver {

Call PairApserver::call_host(Call::Kind kind, Call call) {
    call.kind = kind;
    host()(&call);
    if (ranks.is_first()) {
        std::istringstream notes(call.notes), warnings(call.warnings);
        for (std::string line; std::getline(notes, line);) note(line);
        for (std::string line; std::getline(warnings, line);) warn(line);
    }
    if (*call.error) fail(call.error);
    stamp = call.own_stamp;
    return call;
}

void PairApserver::compute_on_host(PairApserver& asker) {
    Call call{};
    call.has_new_labels = have_labels_changed();
    if (is_new_run) check_type_pairs();
    call.is_new_run = is_new_run;
    call.wants_virials = asker.vflag_atom != 0;
    call.count = atom->nlocal;
    call.ids = own_ids.data();
    call.numbers = own_numbers.data();
    call.positions = call.count ? atom->x[0] : nullptr;
    call.path = reference_file.c_str();
    const Frame box = empty_box();
    call.cell = box.cell;
    call.corner = box.corner;
    std::copy(box.pbc.begin(), box.pbc.end(), call.pbc);
    const Part asked = asker.part;
    call = call_host(asked == WHOLE ? Call::STEP : Call::Kind(Call::STEP_OF_PARTS + asked - FAST),
                     call);
    is_new_run = false;
    if (ranks.is_first()) asker.add_totals(call.energy, call.virial);
    const double* energies = asker.eflag_atom ? call.energies : nullptr;
    const double* virials = asker.vflag_atom ? call.virials : nullptr;
    asker.add_shares({call.forces, energies, virials, 3, 1, 6}, nullptr);
}

void PairApserver::switching_from_host(Rows& values) {
    const std::vector<int64_t> ids(atom->tag, atom->tag + atom->nlocal);
    Call call{};
    call.count = ids.size();
    call.ids = ids.data();
    call = call_host(Call::SWITCHING, call);
    values.assign(call.switching, call.switching + ids.size());
}

}  // namespace apserver
