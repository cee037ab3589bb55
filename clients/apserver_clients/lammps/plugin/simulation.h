// What the first rank does: it chooses the reference structure and asks the server.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "client.h"
#include "lineage.h"
#include "options.h"

namespace apserver {

class Simulation {
  public:
    // `lineage` must outlive it, and may hold what a restart file or an earlier pair style left.
    Simulation(const Options& options, Lineage& lineage);

    Json status() { return client.status(); }

    // At the start of a run: keeps the reference if these are still its atoms, or chooses another.
    void settle(const Frame& now);
    // Takes the reference of another replica.
    void adopt(Lineage other);

    // Call it before `compute` whenever the frame's IDs or numbers may have changed.
    void expect_other_atoms() { is_planned = false; }
    // The answer's rows are those of `atoms()`. To save a copy it takes the positions from `now`.
    Answer compute(Frame& now, const Wanted& wanted);
    // Returns the index in the frame of each atom that was sent.
    const std::vector<int32_t>& atoms() const { return sent; }

    std::vector<std::string> notes, warnings;  // for the caller to show and clear

  private:
    bool start_from_file(const Frame& now);
    bool keep_reference(const Frame& now);
    void choose_reference(const Frame& now);
    void start(Lineage chosen, const std::string& source);
    bool needs_reference();
    void plan_request();
    Answer ask(const std::vector<Vector>& positions, const Matrix& cell, const Wanted& wanted);

    const Options options;
    Lineage& lineage;
    Client client;
    std::optional<Frame> on_server;
    bool has_tried_file = false, is_planned = false, is_in_order = false;
    std::vector<int32_t> sent;
    Changes changes;
    std::vector<Vector> reordered;
};

}  // namespace apserver
