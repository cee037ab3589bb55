#include "matching.h"

#include <algorithm>

#include "places.h"

namespace apserver {
namespace {

constexpr double EXACT = 1e-5;     // Å; a structure may have been through a text file
constexpr double KEPT_BOND = 1.0;  // Å by which a bond may differ and still be the same
constexpr double KEPT_SHARE = 0.9, MOST_NEW = 0.25;
constexpr size_t SAMPLE = 64, NEIGHBOURS = 8;

class Matcher {
  public:
    Matcher(const Frame& before, const Frame& present)
        : now(present), basis(now.cell, now.pbc), by_id(match_by_id(before, now)) {
        // change_box may or may not have taken the atoms along.
        const Basis old(before.cell, before.pbc);
        Vector shift = now.corner * basis.to_fractions - before.corner * old.to_fractions;
        for (int k = 0; k < 3; ++k) shift[k] *= now.pbc[k];
        for (const Vector& position : before.positions) {
            places.push_back((position * old.to_fractions + shift) * basis.vectors);
        }
        if (count_strays(before.positions) < count_strays(places)) places = before.positions;
    }

    std::optional<Origins> result() const {
        if (count_strays(places) == 0)
            return has_few_new(by_id) ? std::optional(by_id) : std::nullopt;
        const Origins by_place = match_by_place();
        const bool place_first = may_be_renumbered(by_place);
        for (const Origins* each :
             {place_first ? &by_place : &by_id, place_first ? &by_id : &by_place}) {
            if (has_few_new(*each) && keeps_bonds(*each)) return *each;
        }
        return std::nullopt;
    }

  private:
    const Frame& now;
    const Basis basis;
    const Origins by_id;
    std::vector<Vector> places;  // of the earlier atoms, in the present cell

    double distance(const Vector& a, const Vector& b) const {
        return length(basis.shortest(a - b));
    }

    // Counts the atoms that are not where their ID was.
    size_t count_strays(const std::vector<Vector>& earlier) const {
        size_t count = 0;
        for (size_t i = 0; i < now.size(); ++i) {
            count += by_id[i] == NEW_ATOM ||
                     !(distance(now.positions[i], earlier[by_id[i]]) < Places::NEAR);
        }
        return count;
    }

    // An atom that is at no earlier place keeps its ID, unless another atom has that ID's place.
    Origins match_by_place() const {
        const Places index(places, basis);
        Origins origins(now.size(), NEW_ATOM);
        std::vector<bool> taken(places.size());
        const auto claim = [&](size_t i, int32_t origin) {
            if (origins[i] != NEW_ATOM || origin == NEW_ATOM || taken[origin]) return;
            origins[i] = origin;
            taken[origin] = true;
        };
        for (size_t i = 0; i < now.size(); ++i) claim(i, index.nearest(now.positions[i]));
        if (!has_lost_ids()) {
            for (size_t i = 0; i < now.size(); ++i) claim(i, by_id[i]);
        }
        return origins;
    }

    bool has_lost_ids() const { return now.size() - count_new(by_id) < places.size(); }

    bool may_be_renumbered(const Origins& by_place) const {
        if (is_rigid_shift()) return false;  // by a lattice vector, it looks like a renumbering
        if (has_lost_ids() && now.ids.back() == int64_t(now.size())) return true;  // compressed
        for (size_t i = 0; i < now.size(); ++i) {
            if (by_place[i] != NEW_ATOM && by_place[i] != by_id[i] &&
                distance(now.positions[i], places[by_place[i]]) < EXACT) {
                return true;
            }
        }
        return false;
    }

    bool is_rigid_shift() const {
        if (count_new(by_id)) return false;
        const Vector shift = now.positions[0] - places[by_id[0]];
        for (size_t i = 0; i < now.size(); ++i) {
            if (!(distance(now.positions[i], places[by_id[i]] + shift) < EXACT)) return false;
        }
        return true;
    }

    static size_t count_new(const Origins& origins) {
        return std::count(origins.begin(), origins.end(), NEW_ATOM);
    }

    // New atoms have no pairs and stay precise, so many of them deserve a new reference.
    bool has_few_new(const Origins& origins) const {
        return count_new(origins) <= MOST_NEW * now.size();
    }

    // Says if nearly all short bonds of a sample of atoms are still there.
    bool keeps_bonds(const Origins& origins) const {
        std::vector<std::pair<double, size_t>> others;  // earlier distance, and atom
        for (size_t i = 0; i < now.size(); ++i) {
            if (origins[i] != NEW_ATOM) others.emplace_back(0, i);
        }
        const auto atoms = others;
        const size_t samples = std::min(SAMPLE, atoms.size());
        const size_t bonds = std::min(NEIGHBOURS + 1, atoms.size());
        size_t kept = 0;
        for (size_t sample = 0; sample < samples; ++sample) {
            const size_t i = atoms[sample * atoms.size() / samples].second;
            for (auto& [span, j] : others) span = distance(places[origins[j]], places[origins[i]]);
            std::partial_sort(others.begin(), others.begin() + bonds, others.end());
            for (size_t k = 0; k < bonds; ++k) {
                const size_t j = others[k].second;
                kept += distance(now.positions[j] - now.positions[i],
                                 places[origins[j]] - places[origins[i]]) < KEPT_BOND;
            }
        }
        return kept >= KEPT_SHARE * samples * bonds;
    }
};

}  // namespace

Origins match_by_id(const Frame& before, const Frame& now) {
    Origins origins(now.size(), NEW_ATOM);
    for (size_t i = 0, j = 0; i < now.size(); ++i) {
        while (j < before.size() && before.ids[j] < now.ids[i]) ++j;
        if (j < before.size() && before.ids[j] == now.ids[i]) origins[i] = j;
    }
    return origins;
}

std::optional<Origins> match(const Frame& before, const Frame& now) {
    if (before.size() == 0 || before.pbc != now.pbc) return std::nullopt;
    return Matcher(before, now).result();
}

}  // namespace apserver
