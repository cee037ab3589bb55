#include "simulation.h"

#include <unistd.h>

#include <algorithm>
#include <numeric>

#include "atom_names.h"
#include "failure.h"
#include "matching.h"
#include "reference_file.h"

namespace apserver {
namespace {

bool have_same_atoms(const Frame& a, const Frame& b) {
    return a.numbers == b.numbers && a.pbc == b.pbc;
}

bool are_equal(const Frame& a, const Frame& b) {
    return have_same_atoms(a, b) && a.positions == b.positions && a.cell == b.cell;
}

// Says if the server sees just the atoms of the reference, in whatever order.
bool is_complete(const Lineage& lineage) {
    const auto& [reference, latest, origins] = lineage;
    size_t count = 0;
    for (size_t i = 0; i < latest.size(); ++i) {
        if (latest.numbers[i] == UNSEEN) continue;
        if (origins[i] == NEW_ATOM || reference.numbers[origins[i]] != latest.numbers[i])
            return false;
        ++count;
    }
    return count == reference.size();
}

// Returns how the atoms derive from a structure that has no IDs, if they do.
std::optional<Lineage> derive(const Frame& structure, const Frame& now) {
    const Frame seen = now.seen();
    Frame before = structure;
    before.ids = seen.ids;
    before.corner = now.corner;
    if (seen.size() != structure.size()) {
        before.ids.resize(structure.size());
        std::iota(before.ids.begin(), before.ids.end(), 1);
    }
    const auto origins = match(before, seen);
    if (!origins) return std::nullopt;
    Lineage lineage{structure, seen, *origins};
    lineage.advance(now, match_by_id(seen, now));
    return lineage;
}

// Returns the ID of each atom of the reference, or none if some of them are gone.
std::vector<int64_t> reference_ids(const Lineage& lineage) {
    if (!is_complete(lineage)) return {};
    const auto& [reference, latest, origins] = lineage;
    std::vector<int64_t> ids(reference.size());
    for (size_t i = 0; i < latest.size(); ++i) {
        if (latest.numbers[i] != UNSEEN) ids[origins[i]] = latest.ids[i];
    }
    return ids;
}

}  // namespace

Simulation::Simulation(const Options& given, Lineage& kept)
    : options(given), lineage(kept), client(given.endpoint, given.key_file, given.timeout) {}

void Simulation::settle(const Frame& now) {
    is_planned = false;
    if (std::all_of(now.numbers.begin(), now.numbers.end(), [](int n) { return n == UNSEEN; })) {
        return;
    }
    if (!on_server) on_server = client.structure();
    const bool has_file = !options.reference_file.empty();
    if (has_file && !std::exchange(has_tried_file, true) && start_from_file(now)) return;
    if (keep_reference(now)) return;
    if (has_file) {
        if (start_from_file(now)) return;
        throw Failure(options.reference_file + " has other atoms or another periodicity than " +
                      "LAMMPS has now. Name a new file as the reference.");
    }
    if (!lineage.is_empty() && needs_reference()) {
        warnings.push_back(
            "the atoms or their periodicity have changed too much since the last run to keep the "
            "reference structure. Pairs and fixed atoms are chosen again, so the energy may jump.");
    }
    choose_reference(now);
}

void Simulation::adopt(Lineage other) {
    if (other.is_empty()) return;
    if (!on_server) on_server = client.structure();
    is_planned = false;
    if (client.is_open() && are_equal(other.reference, lineage.reference)) {
        lineage = std::move(other);
    } else {
        start(std::move(other), "that of the first replica");
    }
}

bool Simulation::start_from_file(const Frame& now) {
    const std::string& path = options.reference_file;
    if (access(path.c_str(), F_OK) != 0) write_reference(path, now.seen());
    Frame stored = read_reference(path);
    if (!have_same_atoms(stored, now.seen())) return false;
    // The file was named, so it holds however far the atoms have moved.
    auto derived = derive(stored, now);
    const bool fits = derived && is_complete(*derived);
    start(fits ? std::move(*derived) : Lineage::starting(std::move(stored), now), path);
    return true;
}

bool Simulation::keep_reference(const Frame& now) {
    const auto in_latest = match(lineage.latest, now);
    if (!in_latest) return false;
    lineage.advance(now, *in_latest);
    if (!client.is_open()) start(lineage, "that of the earlier run");
    return true;
}

void Simulation::choose_reference(const Frame& now) {
    const auto derived = derive(*on_server, now);
    if (!derived || !is_complete(*derived)) {
        try {
            return start(Lineage::starting(now.seen(), now), "the present positions");
        } catch (const Failure& failure) {
            // A server that fixes atoms by index or region takes no other structure than its own.
            if (!derived || failure.type != "bad_input") throw;
        }
    }
    start(*derived, "the server's structure");
}

void Simulation::start(Lineage chosen, const std::string& source) {
    try {
        client.open(are_equal(chosen.reference, *on_server) ? nullptr : &chosen.reference,
                    options.name);
    } catch (const Failure& failure) {
        throw Failure(with_ids(failure.what(), reference_ids(chosen)), failure.type);
    }
    lineage = std::move(chosen);
    notes.push_back("the reference is " + source);
}

bool Simulation::needs_reference() {
    const Json facts = client.status();
    return !facts.has("needs_reference") || facts["needs_reference"].number != 0;
}

Answer Simulation::compute(Frame& now, const Wanted& wanted) {
    if (!client.is_open()) settle(now);  // the box was empty until now
    if (!client.is_open()) {
        sent.clear();
        return {};
    }
    if (!is_planned) {
        lineage.advance(now, match_by_id(lineage.latest, now));
        plan_request();
    } else {
        lineage.latest.positions.swap(now.positions);
        lineage.latest.cell = now.cell;
        lineage.latest.corner = now.corner;
    }
    if (sent.empty()) return {};
    const std::vector<Vector>& positions = lineage.latest.positions;
    if (is_in_order) return ask(positions, now.cell, wanted);
    reordered.resize(sent.size());
    for (size_t k = 0; k < sent.size(); ++k) reordered[k] = positions[sent[k]];
    return ask(reordered, now.cell, wanted);
}

Answer Simulation::ask(const std::vector<Vector>& positions, const Matrix& cell,
                       const Wanted& wanted) {
    const auto named = [&](const std::string& message) {
        std::vector<int64_t> ids;
        for (const int32_t i : sent) ids.push_back(lineage.latest.ids[i]);
        return with_ids(message, ids);
    };
    try {
        Answer answer = client.compute(positions, cell, changes, wanted);
        for (std::string& warning : answer.warnings) warning = named(warning);
        return answer;
    } catch (const Failure& failure) {
        throw Failure(named(failure.what()), failure.type);
    }
}

// Atoms that were only renumbered go in the reference's order, which spares the server a change.
void Simulation::plan_request() {
    const auto& [reference, latest, origins] = lineage;
    const bool is_unchanged = is_complete(lineage);
    sent.assign(is_unchanged ? reference.size() : 0, 0);
    changes.numbers.clear();
    changes.origins.clear();
    for (size_t i = 0; i < latest.size(); ++i) {
        if (latest.numbers[i] == UNSEEN) continue;
        if (is_unchanged) {
            sent[origins[i]] = i;
        } else {
            sent.push_back(i);
            changes.numbers.push_back(latest.numbers[i]);
            changes.origins.push_back(origins[i]);
        }
    }
    is_in_order = sent.size() == latest.size() && std::is_sorted(sent.begin(), sent.end());
    is_planned = true;
}

}  // namespace apserver
