"""Print one of the drop-in's tables: all its rows, or those whose names hold one of the words."""

from benchmarks.common import parser, start
from benchmarks.drop_in import calls, tutorials
from benchmarks.drop_in.arithmetic import print_shares
from benchmarks.drop_in.comparison import print_table

command_line = parser(__doc__)
command_line.add_argument("table", choices=["calls", "tutorials", "arithmetic"])
command_line.add_argument("words", nargs="*")
arguments = command_line.parse_args()
start(arguments)
if arguments.table == "calls":
    print_table(calls.ROWS, arguments.words)
elif arguments.table == "tutorials":
    print_table(tutorials.ROWS, arguments.words)
else:
    print_shares(calls.ROWS, arguments.words)
