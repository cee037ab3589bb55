// One evaluation of the forces.
#include <cstring>

#include "atom.h"
#include "universe.h"
#include "update.h"

#include "failure.h"
#include "pair_apserver.h"

namespace apserver {
namespace {

// For LAMMPS's xx yy zz xy xz yz: the place among the server's six, and in a matrix.
constexpr int IN_VOIGT[] = {0, 1, 2, 5, 4, 3};
constexpr int IN_ROW[] = {0, 1, 2, 0, 0, 1}, IN_COLUMN[] = {0, 1, 2, 1, 2, 2};

// libzmq's buffers need not be aligned.
double number_at(const void* numbers, size_t place) {
    double number;
    std::memcpy(&number, static_cast<const char*>(numbers) + place * sizeof number, sizeof number);
    return number;
}

}  // namespace

void PairApserver::compute(int eflag, int vflag) {
    ev_init(eflag, vflag);
    if (!has_coefficients) {
        fail("a restart file names no server. Give pair_style and pair_coeff again, as for EAM.");
    }
    factor = energy_unit * common_scale();
    if (leader != this && std::exchange(is_new_run, false)) check_type_pairs();
    leader->compute_for(*this);
}

void PairApserver::compute_for(PairApserver& asker) {
    if (host()) return compute_on_host(asker);
    gather_atoms();
    const Frame box = empty_box();
    if (is_new_run) start_run(box);
    const bool sets_switching = wants_switching && !(has_correction && asker.part == FAST);
    const Wanted wanted{asker.eflag_atom != 0, asker.vflag_atom != 0, sets_switching, asker.part};
    const int width = 3 + wanted.energies + 6 * wanted.virials;
    on_first_rank([&] {
        read_frame(box);
        ask_server(wanted, width, asker);
    });
    if (ranks.is_alone()) return;
    ranks.scatter(rows, width);
    if (rows.empty()) return;
    const double* energies = wanted.energies ? &rows[3] : nullptr;
    const double* virials = wanted.virials ? &rows[width - 6] : nullptr;
    asker.add_shares({rows.data(), energies, virials, width, width, width}, nullptr);
}

// A step costs what it moves through memory, so IDs and elements travel only when they change.
bool PairApserver::have_labels_changed() {
    const int excluded = excluded_groups(), count = atom->nlocal;
    bool differs = is_new_run || own_ids.size() != size_t(count);
    own_ids.resize(count);
    own_numbers.resize(count);
    for (int i = 0; i < count; ++i) {
        const int32_t number =
            excluded && atom->mask[i] & excluded ? UNSEEN : numbers[atom->type[i]];
        if (own_ids[i] == atom->tag[i] && own_numbers[i] == number) continue;
        own_ids[i] = atom->tag[i];
        own_numbers[i] = number;
        differs = true;
    }
    return ranks.any(differs);
}

void PairApserver::gather_atoms() {
    const int count = atom->nlocal;
    double** const x = atom->x;
    if (have_labels_changed()) {
        labels.clear();
        for (int i = 0; i < count; ++i) {
            labels.push_back(own_ids[i]);
            labels.push_back(own_numbers[i]);
        }
        ranks.gather(labels, LABEL_ROW);
        has_new_labels = true;
    }
    positions = ranks.gather(count ? x[0] : nullptr, count, 3);
}

void PairApserver::read_frame(const Frame& box) {
    if (std::exchange(has_new_labels, false)) {
        roster.read_labels(labels);
        simulation->expect_other_atoms();
        sent_as.clear();
    }
    roster.read_positions(positions);
    roster.frame.cell = box.cell;
    roster.frame.corner = box.corner;
    roster.frame.pbc = box.pbc;
}

// The replicas of a band must lie on one energy surface, so they take the first one's reference.
void PairApserver::start_run(const Frame& box) {
    check_type_pairs();
    const bool is_band = update->multireplica && universe->nworlds > 1;
    const bool leads = !is_band || universe->iworld == 0;
    on_first_rank([&] {
        read_frame(box);
        if (leads) simulation->settle(roster.frame);
    });
    if (is_band) {
        std::string packed = universe->me == 0 ? lineage.packed() : "";
        Ranks(universe->uworld).share(packed);
        if (!leads) on_first_rank([&] { simulation->adopt(Lineage::unpacked(packed)); });
    }
    is_new_run = false;
}

// With several ranks, it leaves a row for each atom: force, and energy and virial if wanted.
void PairApserver::ask_server(const Wanted& wanted, int width, PairApserver& asker) {
    const Answer answer = simulation->compute(roster.frame, wanted);
    auto& warnings = simulation->warnings;
    warnings.insert(warnings.end(), answer.warnings.begin(), answer.warnings.end());
    asker.add_totals(answer.energy, answer.virial);
    const std::vector<int32_t>& sent = simulation->atoms();
    const size_t count = roster.frame.size();
    if (sent_as.size() != count) {
        sent_as.assign(count, -1);
        for (size_t k = 0; k < sent.size(); ++k) sent_as[roster.row_of[sent[k]]] = k;
    }
    if (!wants_switching || wanted.switching) switching.assign(wanted.switching ? count : 0, 1.0);
    for (size_t k = 0; wanted.switching && k < sent.size(); ++k) {
        switching[sent[k]] = number_at(answer.switching, k);
    }
    if (ranks.is_alone()) {
        asker.add_shares({answer.forces, answer.energies, answer.virials, 3, 1, 6}, sent_as.data());
        return;
    }
    rows.assign(count * width, 0.0);
    for (size_t place = 0; place < count; ++place) {
        if (sent_as[place] < 0) continue;
        const size_t k = sent_as[place];
        double* row = &rows[place * width];
        for (int c = 0; c < 3; ++c) *row++ = number_at(answer.forces, 3 * k + c);
        if (wanted.energies) *row++ = number_at(answer.energies, k);
        for (int c = 0; wanted.virials && c < 6; ++c) *row++ = number_at(answer.virials, 6 * k + c);
    }
}

void PairApserver::add_totals(double energy, const Matrix& whole_virial) {
    if (eflag_global) eng_vdwl += factor * energy;
    for (int k = 0; vflag_global && k < 6; ++k) {
        virial[k] += factor * whole_virial[IN_ROW[k]][IN_COLUMN[k]];
    }
}

// Atom i gets the share at `places[i]`, or at i if there are no places.
void PairApserver::add_shares(const Shares shares, const int32_t* places) {
    const int count = atom->nlocal;
    const double unit = factor;
    double* const forces = count ? atom->f[0] : nullptr;
    for (int i = 0; i < count; ++i) {
        if (places && places[i] < 0) continue;
        const size_t k = places ? places[i] : i;
        for (int c = 0; c < 3; ++c) {
            forces[3 * size_t(i) + c] += unit * number_at(shares.forces, k * shares.force_step + c);
        }
        if (shares.energies) eatom[i] += unit * number_at(shares.energies, k * shares.energy_step);
        for (int c = 0; shares.virials && c < 6; ++c) {
            vatom[i][c] += unit * number_at(shares.virials, k * shares.virial_step + IN_VOIGT[c]);
        }
    }
}

// It goes by ID, since atoms may have changed their rank or order since the request.
void PairApserver::collect_switching(Rows& values) {
    if (host()) return switching_from_host(values);
    values.assign(atom->tag, atom->tag + atom->nlocal);
    ranks.gather(values, 1);
    on_first_rank([&] {
        for (double& value : values) {
            const int32_t place = roster.find(int64_t(value));
            if (place < 0 || switching.empty()) {
                throw Failure("lambda is not known for atom " + std::to_string(int64_t(value)) +
                              " yet. Define the compute before a run, or add: run 0");
            }
            value = switching[place];
        }
    });
    ranks.scatter(values, 1);
}

}  // namespace apserver
