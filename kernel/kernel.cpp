// The two innermost loops of discovery. Each has a NumPy twin that gives the same answers, more slowly, and that is
// used where ispec was installed without a compiler: ParentSearches in boss.py, and cholesky_corners in
// gaussian_tests.py. Read those first.

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <array>
#include <bitset>
#include <cmath>
#include <map>
#include <stdexcept>
#include <unordered_map>
#include <vector>

namespace py = pybind11;

namespace {

using Floats = py::array_t<double, py::array::c_style | py::array::forcecast>;
using Integers = py::array_t<py::ssize_t, py::array::c_style | py::array::forcecast>;
using List = std::vector<int>;

struct Matrix {
    int rows, columns;
    std::vector<double> cells;

    Matrix(int rows, int columns) : rows(rows), columns(columns), cells(size_t(rows) * columns) {}
    double& operator()(int row, int column) { return cells[size_t(row) * columns + column]; }
    double operator()(int row, int column) const { return cells[size_t(row) * columns + column]; }

    Matrix pick(const List& these_rows, const List& these_columns) const {
        Matrix part(these_rows.size(), these_columns.size());
        for (int i = 0; i < part.rows; ++i)
            for (int j = 0; j < part.columns; ++j) part(i, j) = (*this)(these_rows[i], these_columns[j]);
        return part;
    }
};

// In place, into the lower triangle. Rounding can leave a pivot of a collinear column just below zero.
void cholesky(Matrix& matrix) {
    for (int i = 0; i < matrix.rows; ++i)
        for (int j = 0; j <= i; ++j) {
            double rest = matrix(i, j);
            for (int k = 0; k < j; ++k) rest -= matrix(i, k) * matrix(j, k);
            matrix(i, j) = i == j ? std::sqrt(std::max(rest, 1e-16)) : rest / matrix(j, j);
        }
}

// Replaces `right` by the inverse of the lower triangle times `right`.
void solve_lower(const Matrix& lower, Matrix& right) {
    for (int i = 0; i < lower.rows; ++i) {
        for (int k = 0; k < i; ++k)
            for (int j = 0; j < right.columns; ++j) right(i, j) -= lower(i, k) * right(k, j);
        for (int j = 0; j < right.columns; ++j) right(i, j) /= lower(i, i);
    }
}

double column_product(const Matrix& matrix, int first, int second) {
    double sum = 0;
    for (int k = 0; k < matrix.rows; ++k) sum += matrix(k, first) * matrix(k, second);
    return sum;
}

double round_to(double value, double scale) { return std::nearbyint(value * scale) / scale; }

// For each covariance and each row of `columns`: the last `corner` rows and columns of that submatrix's factor.
Floats cholesky_corners(const Floats& covariances, const Integers& columns, int corner) {
    const auto cells = covariances.unchecked<3>();
    const auto picks = columns.unchecked<2>();
    const int size = picks.shape(1), skipped = size - corner;
    if (corner < 0 || skipped < 0) throw std::invalid_argument("the corner is larger than the matrix");
    for (py::ssize_t i = 0; i < columns.size(); ++i)
        if (columns.data()[i] < 0 || columns.data()[i] >= cells.shape(1)) throw std::out_of_range("no such column");

    Floats result({cells.shape(0), picks.shape(0), py::ssize_t(corner), py::ssize_t(corner)});
    auto corners = result.mutable_unchecked<4>();
    if (corner == 0) return result;
    // Each step of a factorisation waits for the last, so several are done abreast.
    constexpr int LANES = 8;
    using Abreast = std::array<double, LANES>;
    std::vector<Abreast> factor(size_t(size) * size);
    for (py::ssize_t stratum = 0; stratum < cells.shape(0); ++stratum)
        for (py::ssize_t first = 0; first < picks.shape(0); first += LANES) {
            const int n_rows = std::min<py::ssize_t>(LANES, picks.shape(0) - first);
            for (int lane = 0; lane < LANES; ++lane) {
                const py::ssize_t* own = picks.data(first + std::min(lane, n_rows - 1), 0);
                for (int i = 0; i < size; ++i) {
                    const double* row = cells.data(stratum, own[i], 0);
                    for (int j = 0; j <= i; ++j) factor[i * size + j][lane] = row[own[j]];
                }
            }
            for (int j = 0; j < size; ++j) {
                Abreast inverse;
                for (int i = j; i < size; ++i) {
                    Abreast rest = factor[i * size + j];
                    for (int k = 0; k < j; ++k)
                        for (int lane = 0; lane < LANES; ++lane)
                            rest[lane] -= factor[i * size + k][lane] * factor[j * size + k][lane];
                    if (i == j)
                        for (int lane = 0; lane < LANES; ++lane) {
                            rest[lane] = std::max(rest[lane], 1e-16);
                            inverse[lane] = 1 / std::sqrt(rest[lane]);
                        }
                    for (int lane = 0; lane < LANES; ++lane) factor[i * size + j][lane] = rest[lane] * inverse[lane];
                }
            }
            for (int lane = 0; lane < n_rows; ++lane)
                for (int i = 0; i < corner; ++i)
                    for (int j = 0; j < corner; ++j)
                        corners(stratum, first + lane, i, j) = j <= i ? factor[(skipped + i) * size + skipped + j][lane] : 0;
        }
    return result;
}

// Grow-shrink for every node, with each step remembered. A set of variables is `Bits` wide.
template <size_t Bits>
class ParentSearches {
  public:
    ParentSearches(const Floats& within, const std::vector<List>& columns, const std::map<int, List>& candidates,
                   double n_rows, double price, double degenerate)
        : covariance_(within.shape(0), within.shape(0)), columns_(columns), searches_(columns.size()),
          n_rows_(n_rows), price_(price), degenerate_(degenerate) {
        if (columns.size() > Bits) throw std::invalid_argument("too many variables");
        std::copy_n(within.data(), covariance_.cells.size(), covariance_.cells.begin());
        for (const auto& [node, members] : candidates) searches_.at(node).candidates = members;
    }

    long n_steps() const { return n_steps_; }

    std::pair<double, List> best(int node, const List& earlier) {
        Set allowed;
        for (int member : earlier) allowed.set(member);
        const Found& found = best_among(node, allowed);
        return {found.score, members_of(found.parents)};
    }

    // The score of the whole order, up to a constant, with the node at each position among the others.
    std::vector<double> scores_by_position(int node, const List& others) {
        std::vector<double> scores;
        double others_gain = 0;
        Set earlier;
        for (int other : others) {
            scores.push_back(best_among(node, earlier).score + others_gain);
            others_gain += best_among(other, earlier).score - best_among(other, Set(earlier).set(node)).score;
            earlier.set(other);
        }
        scores.push_back(best_among(node, earlier).score + others_gain);
        return scores;
    }

  private:
    using Set = std::bitset<Bits>;
    struct Found {
        double score;
        Set parents;
    };
    struct Search {
        List candidates;
        std::unordered_map<Set, List> additions;
        std::unordered_map<Set, Found> shrunk;
    };

    List members_of(const Set& set) const {
        List members;
        for (size_t member = 0; member < columns_.size(); ++member)
            if (set[member]) members.push_back(member);
        return members;
    }

    List columns_of(const List& members, List first = {}) const {
        for (int member : members) first.insert(first.end(), columns_.at(member).begin(), columns_.at(member).end());
        return first;
    }

    const Found& best_among(int node, const Set& allowed) {
        Set parents;
        while (true) {
            const List& ranked = rank_additions(node, parents);
            const auto added = std::find_if(ranked.begin(), ranked.end(), [&](int member) { return allowed[member]; });
            if (added == ranked.end()) return shrink(node, parents);
            parents.set(*added);
        }
    }

    const List& rank_additions(int node, const Set& parents) {
        Search& search = searches_.at(node);
        if (const auto known = search.additions.find(parents); known != search.additions.end()) return known->second;
        ++n_steps_;
        const List given = columns_of(members_of(parents)), all = columns_of(search.candidates, columns_[node]);
        Matrix factor = covariance_.pick(given, given), whitened = covariance_.pick(given, all);
        cholesky(factor);
        solve_lower(factor, whitened);
        const auto residual = [&](int i, int j) { return covariance_(all[i], all[j]) - column_product(whitened, i, j); };

        const std::vector<double> information = information_by_block(residual, node, search.candidates);
        std::vector<std::pair<double, int>> gains;
        for (size_t i = 0; i < search.candidates.size(); ++i) {
            const int member = search.candidates[i];
            const double gain = round_to(n_rows_ * information[i] - price_of(node, member), 1e6);
            if (gain > 0 && !parents[member]) gains.emplace_back(-gain, member);
        }
        std::sort(gains.begin(), gains.end());
        List& ranked = search.additions[parents];
        for (const auto& gain : gains) ranked.push_back(gain.second);
        return ranked;
    }

    const Found& shrink(int node, const Set& parents) {
        Search& search = searches_[node];
        if (const auto known = search.shrunk.find(parents); known != search.shrunk.end()) return known->second;
        const List members = members_of(parents), all = columns_of(members, columns_[node]);
        Matrix factor = covariance_.pick(all, all), inverse(all.size(), all.size());
        for (int i = 0; i < inverse.rows; ++i) inverse(i, i) = 1;
        cholesky(factor);
        solve_lower(factor, inverse);
        const auto precision = [&](int i, int j) { return column_product(inverse, i, j); };

        const std::vector<double> information = information_by_block(precision, node, members);
        double score = n_rows_ * log_determinant(precision, 0, columns_[node].size()), best_gain = 0;
        int dropped = -1;
        for (size_t i = 0; i < members.size(); ++i) {
            score -= price_of(node, members[i]);
            const double gain = round_to(price_of(node, members[i]) - n_rows_ * information[i], 1e6);
            if (gain > best_gain) best_gain = gain, dropped = members[i];
        }
        const Found found = dropped < 0 ? Found{score, parents} : shrink(node, Set(parents).reset(dropped));
        return search.shrunk[parents] = found;
    }

    double price_of(int node, int parent) const { return price_ * columns_[node].size() * columns_[parent].size(); }

    // Twice the mutual information between the node's columns, which come first in `cell`, and each member's.
    template <class Cell>
    std::vector<double> information_by_block(const Cell& cell, int node, const List& members) const {
        const int own = columns_[node].size(), total = columns_of(members, columns_[node]).size();
        Matrix pivot(own, own), explained(own, total);
        for (int i = 0; i < own; ++i) {
            for (int j = 0; j < total; ++j) explained(i, j) = cell(i, j);
            for (int j = 0; j < own; ++j) pivot(i, j) = explained(i, j) + degenerate_ * (i == j);
        }
        cholesky(pivot);
        solve_lower(pivot, explained);
        const auto after = [&](int i, int j) { return cell(i, j) - column_product(explained, i, j); };

        std::vector<double> information;
        int start = own;
        for (int member : members) {
            const int width = columns_[member].size();
            information.push_back(log_determinant(cell, start, width) - log_determinant(after, start, width));
            start += width;
        }
        return information;
    }

    template <class Cell>
    double log_determinant(const Cell& cell, int start, int width) const {
        if (width == 1) return std::log(std::abs(cell(start, start)) + degenerate_);
        Matrix block(width, width);
        for (int i = 0; i < width; ++i)
            for (int j = 0; j <= i; ++j) block(i, j) = cell(start + i, start + j) + degenerate_ * (i == j);
        cholesky(block);
        double sum = 0;
        for (int i = 0; i < width; ++i) sum += 2 * std::log(block(i, i));
        return sum;
    }

    Matrix covariance_;
    std::vector<List> columns_;  // of each variable
    std::vector<Search> searches_;
    double n_rows_, price_, degenerate_;
    long n_steps_ = 0;
};

template <size_t Bits>
void define_searches(py::module_& module, const char* name) {
    using Searches = ParentSearches<Bits>;
    py::class_<Searches>(module, name)
        .def(py::init<const Floats&, const std::vector<List>&, const std::map<int, List>&, double, double, double>())
        .def_property_readonly("n_steps", &Searches::n_steps)
        .def("best", &Searches::best)
        .def("scores_by_position", &Searches::scores_by_position);
}

}  // namespace

PYBIND11_MODULE(_kernel, module) {
    module.def("cholesky_corners", &cholesky_corners);
    define_searches<64>(module, "FewParentSearches");
    define_searches<512>(module, "ManyParentSearches");  // the limit is 500 variables, a target and a site
}
