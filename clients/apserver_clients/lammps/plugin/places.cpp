#include "places.h"

#include <algorithm>

namespace apserver {

Places::Places(const std::vector<Vector>& all, const Basis& cell) : points(all), basis(cell) {
    for (int k = 0; k < 3; ++k) {
        const Matrix& m = basis.to_fractions;
        reach[k] = NEAR * length({m[0][k], m[1][k], m[2][k]});
        bins[k] = 1 / (4 * reach[k]);
        if (basis.pbc[k]) bins[k] = std::max(1.0, std::floor(bins[k]));
    }
    for (size_t i = 0; i < points.size(); ++i) {
        sorted.emplace_back(bin_of(points[i] * basis.to_fractions), i);
    }
    std::sort(sorted.begin(), sorted.end());
}

int32_t Places::nearest(const Vector& place) const {
    // A bin is wider than the sphere, so the corners of a box around that reach every bin it cuts.
    const Vector fractions = place * basis.to_fractions;
    const Bin ends[] = {bin_of(fractions - reach), bin_of(fractions + reach)};
    int32_t best = NEW_ATOM;
    double least = NEAR;
    for (int corner = 0; corner < 8; ++corner) {
        const Bin bin{ends[corner & 1][0], ends[corner >> 1 & 1][1], ends[corner >> 2][2]};
        auto entry = std::lower_bound(sorted.begin(), sorted.end(), std::pair(bin, 0));
        for (; entry != sorted.end() && entry->first == bin; ++entry) {
            const double distance = length(basis.shortest(points[entry->second] - place));
            if (distance < least) least = distance, best = entry->second;
        }
    }
    return best;
}

Places::Bin Places::bin_of(const Vector& fractions) const {
    Bin bin;
    for (int k = 0; k < 3; ++k) {
        double place = std::floor(fractions[k] * bins[k]);
        if (basis.pbc[k]) place -= bins[k] * std::floor(place / bins[k]);
        bin[k] = std::abs(place) < 1e15 ? int64_t(place) : 0;  // NaN too
    }
    return bin;
}

}  // namespace apserver
