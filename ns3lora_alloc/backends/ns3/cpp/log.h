// Rows of numbers on their way to Python.
#pragma once

#include "bridge.h"

#include <limits>
#include <vector>

namespace ns3lora
{

inline constexpr double INF = std::numeric_limits<double>::infinity();
inline constexpr double UNKNOWN = std::numeric_limits<double>::quiet_NaN();

class Log
{
  public:
    Log(const char* names, std::size_t width)
        : m_names(names),
          m_width(width)
    {
    }

    void add(auto... values)
    {
        (m_cells.push_back(static_cast<double>(values)), ...);
    }

    void fill_row(double value)
    {
        m_cells.resize((m_cells.size() + m_width - 1) / m_width * m_width, value);
    }

    std::size_t rows() const
    {
        return m_cells.size() / m_width;
    }

    double* row(std::size_t index)
    {
        return &m_cells[index * m_width];
    }

    // Removes the first `count` rows and keeps them alive in `store`.
    Table take(std::vector<double>& store, std::size_t count)
    {
        auto end = m_cells.begin() + count * m_width;
        store.assign(m_cells.begin(), end);
        m_cells.erase(m_cells.begin(), end);
        return {store.data(), count, m_width, m_names};
    }

    Table take(std::vector<double>& store)
    {
        return take(store, rows());
    }

  private:
    const char* m_names;
    std::size_t m_width;
    std::vector<double> m_cells;
};

} // namespace ns3lora
