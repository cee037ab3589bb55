// Vectors and cells, in Å. A cell has its lattice vectors as rows.
#pragma once

#include <array>
#include <cmath>

namespace apserver {

using Vector = std::array<double, 3>;
using Matrix = std::array<Vector, 3>;
using Periodicity = std::array<bool, 3>;

constexpr Matrix IDENTITY{{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};

inline Vector operator+(const Vector& a, const Vector& b) {
    return {a[0] + b[0], a[1] + b[1], a[2] + b[2]};
}

inline Vector operator-(const Vector& a, const Vector& b) {
    return {a[0] - b[0], a[1] - b[1], a[2] - b[2]};
}

inline Vector operator*(double factor, const Vector& a) {
    return {factor * a[0], factor * a[1], factor * a[2]};
}

inline Vector operator*(const Vector& row, const Matrix& matrix) {
    return row[0] * matrix[0] + row[1] * matrix[1] + row[2] * matrix[2];
}

inline double length(const Vector& a) { return std::sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2]); }

inline Matrix inverse(const Matrix& m) {
    const auto cofactor = [&m](int i, int j) {
        const int i1 = (i + 1) % 3, i2 = (i + 2) % 3, j1 = (j + 1) % 3, j2 = (j + 2) % 3;
        return m[i1][j1] * m[i2][j2] - m[i1][j2] * m[i2][j1];
    };
    double determinant = 0;
    for (int j = 0; j < 3; ++j) determinant += m[0][j] * cofactor(0, j);
    Matrix result;
    for (int i = 0; i < 3; ++i) {
        for (int j = 0; j < 3; ++j) result[i][j] = cofactor(j, i) / determinant;
    }
    return result;
}

// A cell in which open directions have unit vectors, since their extent means nothing.
struct Basis {
    Basis(const Matrix& cell, const Periodicity& periodic) : pbc(periodic) {
        for (int k = 0; k < 3; ++k) vectors[k] = pbc[k] ? cell[k] : IDENTITY[k];
        to_fractions = inverse(vectors);
    }

    // Returns the whole lattice vectors that come nearest to a span.
    Vector images(const Vector& span) const {
        Vector counts = span * to_fractions;
        for (int k = 0; k < 3; ++k) counts[k] = pbc[k] ? std::rint(counts[k]) : 0;
        return counts;
    }

    Vector shortest(const Vector& span) const { return span - images(span) * vectors; }

    Periodicity pbc;
    Matrix vectors, to_fractions;
};

}  // namespace apserver
