// One level of Strassen's recursion, which is exact on residues. With a second, the sums' traffic
// takes back what the products save.
#pragma once

namespace oz {

struct Cell {
  int row, column, sign;
};

// The first's sign is +1.
struct Cells {
  int count;
  Cell cell[2];
};

// The sums of cells of A and of B that are multiplied, and the cells of C that get the product.
struct Step {
  Cells a, b, c;
};

constexpr Cells kWhole{1, {{0, 0, 1}}};
constexpr Step kPlain{kWhole, kWhole, kWhole};
constexpr Step kStrassen[] = {
    {{2, {{0, 0, 1}, {1, 1, 1}}}, {2, {{0, 0, 1}, {1, 1, 1}}}, {2, {{0, 0, 1}, {1, 1, 1}}}},
    {{2, {{1, 0, 1}, {1, 1, 1}}}, {1, {{0, 0, 1}}}, {2, {{1, 0, 1}, {1, 1, -1}}}},
    {{1, {{0, 0, 1}}}, {2, {{0, 1, 1}, {1, 1, -1}}}, {2, {{0, 1, 1}, {1, 1, 1}}}},
    {{1, {{1, 1, 1}}}, {2, {{1, 0, 1}, {0, 0, -1}}}, {2, {{0, 0, 1}, {1, 0, 1}}}},
    {{2, {{0, 0, 1}, {0, 1, 1}}}, {1, {{1, 1, 1}}}, {2, {{0, 1, 1}, {0, 0, -1}}}},
    {{2, {{1, 0, 1}, {0, 0, -1}}}, {2, {{0, 0, 1}, {0, 1, 1}}}, {1, {{1, 1, 1}}}},
    {{2, {{0, 1, 1}, {1, 1, -1}}}, {2, {{1, 0, 1}, {1, 1, 1}}}, {1, {{0, 0, 1}}}},
};

}  // namespace oz
