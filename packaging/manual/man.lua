-- SPDX-License-Identifier: GPL-2.0
-- A pandoc filter that fits the manual's Markdown to a terminal.

function Header(header)
  if header.level == 1 then
    header.content = pandoc.utils.stringify(header):upper()
  end
  return header
end

-- A terminal has no other typeface for code.
function Code(code)
  return pandoc.Strong(code)
end

-- pandoc would drop the target of a link to another page of the manual.
function Link(link)
  local page, text = link.target:match("^[^#]*"), pandoc.utils.stringify(link)
  if page ~= "" and page:sub(-#text) ~= text then
    link.content:insert(pandoc.Str(" (" .. page .. ")"))
  end
  return link.content
end

-- The cells are too long for columns. The first becomes a term, the last its definition, and those
-- between them notes, such as "Default: 16."
function Table(grid)
  grid = pandoc.utils.to_simple_table(grid)
  local text, heads = pandoc.utils.blocks_to_inlines, grid.headers
  local items = { { pandoc.Emph(text(heads[1])), pandoc.Plain(pandoc.Emph(text(heads[#heads]))) } }
  for _, row in ipairs(grid.rows) do
    local definition, gap = text(row[#row]), pandoc.LineBreak()
    for column = 2, #row - 1 do
      if #text(row[column]) > 0 then
        definition = definition .. { gap } .. text(heads[column]) .. { pandoc.Str(": ") }
          .. text(row[column]) .. { pandoc.Str(".") }
        gap = pandoc.Space()
      end
    end
    table.insert(items, { text(row[1]), pandoc.Plain(definition) })
  end
  return pandoc.DefinitionList(items)
end
