#include "lineage.h"

#include <algorithm>
#include <cstring>

#include "failure.h"

namespace apserver {
namespace {

void require_sound(bool holds) {
    if (!holds) throw Failure("the reference structure in the restart file is damaged.");
}

struct Packer {
    template <class Value>
    void operator()(const Value& value) {
        bytes.append(reinterpret_cast<const char*>(&value), sizeof value);
    }

    template <class Item>
    void operator()(const std::vector<Item>& items) {
        (*this)(uint64_t(items.size()));
        for (const Item& item : items) (*this)(item);
    }

    std::string bytes;
};

struct Unpacker {
    template <class Value>
    void operator()(Value& value) {
        require_sound(bytes.size() >= sizeof value);
        std::memcpy(&value, bytes.data(), sizeof value);
        bytes.remove_prefix(sizeof value);
    }

    template <class Item>
    void operator()(std::vector<Item>& items) {
        uint64_t count;
        (*this)(count);
        require_sound(count <= bytes.size() / sizeof(Item));
        items.resize(count);
        for (Item& item : items) (*this)(item);
    }

    std::string_view bytes;
};

// The order of the parts is the format of restart files.
template <class AnyLineage, class Visitor>
void visit_parts(AnyLineage& lineage, Visitor& visit) {
    for (auto* frame : {&lineage.reference, &lineage.latest}) {
        visit(frame->numbers);
        visit(frame->positions);
        visit(frame->cell);
        visit(frame->corner);
        visit(frame->pbc);
    }
    visit(lineage.latest.ids);
    visit(lineage.origins);
}

}  // namespace

Lineage Lineage::starting(Frame reference, const Frame& now) {
    Lineage lineage{std::move(reference), now, {}};
    int32_t seen = 0;
    for (const int32_t number : now.numbers) {
        lineage.origins.push_back(number == UNSEEN ? NEW_ATOM : seen++);
    }
    return lineage;
}

void Lineage::advance(const Frame& now, const Origins& in_latest) {
    Origins next = in_latest;
    for (int32_t& origin : next) {
        if (origin != NEW_ATOM) origin = origins[origin];
    }
    origins = std::move(next);
    latest = now;
}

std::string Lineage::packed() const {
    Packer packer;
    visit_parts(*this, packer);
    return std::move(packer.bytes);
}

Lineage Lineage::unpacked(std::string_view bytes) {
    Lineage lineage;
    Unpacker unpacker{bytes};
    visit_parts(lineage, unpacker);
    const auto& [reference, latest, origins] = lineage;
    const int64_t count = reference.size();
    require_sound(reference.positions.size() == reference.size() &&
                  latest.positions.size() == latest.size() && latest.ids.size() == latest.size() &&
                  origins.size() == latest.size() &&
                  std::all_of(origins.begin(), origins.end(), [count](int32_t origin) {
                      return origin >= NEW_ATOM && origin < count;
                  }));
    return lineage;
}

}  // namespace apserver
