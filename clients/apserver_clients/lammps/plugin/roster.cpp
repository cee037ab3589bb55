#include "roster.h"

#include <algorithm>
#include <tuple>

#include "failure.h"

namespace apserver {

void Roster::read_positions(const double* rows) {
    frame.positions.resize(frame.size());
    for (size_t i = 0; i < frame.size(); ++i) {
        const double* x = rows + 3 * size_t(row_of[i]);
        frame.positions[i] = {x[0], x[1], x[2]};
    }
}

void Roster::read_labels(const Rows& labels) {
    const size_t count = labels.size() / LABEL_ROW;
    const auto row = [&labels](size_t place) { return &labels[place * LABEL_ROW]; };
    frame.numbers.resize(count);
    // Returns false at the first atom that is not in the row where it was.
    const auto copy_rows = [&] {
        for (size_t i = 0; i < count; ++i) {
            const double* own = row(row_of[i]);
            if (int64_t(own[0]) != frame.ids[i]) return false;
            frame.numbers[i] = int32_t(own[1]);
        }
        return true;
    };
    if (count == row_of.size() && copy_rows()) return;

    std::vector<std::pair<int64_t, int32_t>> order(count);
    for (size_t place = 0; place < count; ++place) order[place] = {int64_t(row(place)[0]), place};
    std::sort(order.begin(), order.end());
    frame.ids.resize(count);
    row_of.resize(count);
    for (size_t i = 0; i < count; ++i) std::tie(frame.ids[i], row_of[i]) = order[i];
    copy_rows();
    if (const auto twin = std::adjacent_find(frame.ids.begin(), frame.ids.end());
        twin != frame.ids.end()) {
        row_of.clear();
        throw Failure("two atoms have the ID " + std::to_string(*twin) + ". Use reset_atoms id.");
    }
}

int32_t Roster::find(int64_t id) const {
    const auto place = std::lower_bound(frame.ids.begin(), frame.ids.end(), id);
    return place != frame.ids.end() && *place == id ? place - frame.ids.begin() : -1;
}

}  // namespace apserver
