-- Dismisses the jobs that stand failed, and returns how many. Arguments: their ids.
local dismissed = 0
for i = 2, #ARGV do dismissed = dismissed + dismiss(ARGV[i], math.huge) end
return dismissed
