#include "ranks.h"

#include <algorithm>
#include <chrono>
#include <thread>

namespace apserver {

Ranks::Ranks(MPI_Comm communicator) : world(communicator) {
    MPI_Comm_rank(world, &rank);
    MPI_Comm_size(world, &size);
    counts.resize(size);
    lengths.resize(size);
    starts.resize(size + 1);
}

void Ranks::lay_out(int width) {
    for (int r = 0; r < size; ++r) {
        lengths[r] = counts[r] * width;
        starts[r + 1] = starts[r] + lengths[r];
    }
}

bool Ranks::any(bool holds) const {
    int here = holds, anywhere = holds;
    if (size > 1) MPI_Allreduce(&here, &anywhere, 1, MPI_INT, MPI_MAX, world);
    return anywhere;
}

void Ranks::gather(Rows& rows, int width) {
    gather(rows.data(), rows.size() / width, width);
    if (size > 1 && is_first()) rows.swap(buffer);
}

const double* Ranks::gather(const double* own, int count, int width) {
    if (size == 1) return own;
    own_count = count;
    MPI_Gather(&own_count, 1, MPI_INT, counts.data(), 1, MPI_INT, 0, world);
    lay_out(width);
    buffer.resize(starts.back());
    MPI_Gatherv(const_cast<double*>(own), count * width, MPI_DOUBLE, buffer.data(), lengths.data(),
                starts.data(), MPI_DOUBLE, 0, world);
    return buffer.data();
}

void Ranks::scatter(Rows& rows, int width) {
    if (size == 1) return;
    lay_out(width);
    buffer.resize(size_t(own_count) * width);
    MPI_Scatterv(rows.data(), lengths.data(), starts.data(), MPI_DOUBLE, buffer.data(),
                 buffer.size(), MPI_DOUBLE, 0, world);
    rows.swap(buffer);
}

void Ranks::share([[maybe_unused]] std::string& text) const {
#ifndef MPI_STUBS  // a serial LAMMPS has no MPI_Ibcast
    if (size == 1) return;
    long long length = text.size();
    MPI_Request request;
    MPI_Ibcast(&length, 1, MPI_LONG_LONG, 0, world, &request);
    for (int has_come = 0; MPI_Test(&request, &has_come, MPI_STATUS_IGNORE), !has_come;) {
        if (!is_first()) std::this_thread::sleep_for(std::chrono::microseconds(20));
    }
    text.resize(length);
    constexpr long long PIECE = 1 << 30;  // MPI counts with int
    for (long long start = 0; start < length; start += PIECE) {
        MPI_Bcast(&text[start], std::min(PIECE, length - start), MPI_CHAR, 0, world);
    }
#endif
}

}  // namespace apserver
